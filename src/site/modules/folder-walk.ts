// Checks each folder on the way to a static file, by that folder's own `<Directory>` sections, as httpd does.

import { lstatSync, statSync } from 'node:fs';
import { bytesToText } from '../../http/escape.ts';
import type { Scope } from '../directives/scope.ts';
import type { Exchange } from '../exchange.ts';
import { testFile } from '../expression/variables.ts';
import { folderScope } from '../sections.ts';
import { ACCESS_FILE_NAMES, ALLOWS_OVERRIDES, FOLLOWS_OWN_LINKS, followsAllLinks, LISTS_OVERRIDES } from './core.ts';

/** From the top, each with its final slash. */
function foldersAbove(filename: string): string[] {
  return [...filename.matchAll(/\//g)].map(({ index }) => filename.slice(0, index + 1));
}

/** A `.htaccess` is not read and may hold access rules, so files below one get 403. */
export function isBelowAccessFile({ filename, server }: Exchange): boolean {
  return foldersAbove(filename).some((folder) => {
    const scope = folderScope(server, folder);
    if (!scope.get(ALLOWS_OVERRIDES) && !scope.get(LISTS_OVERRIDES)) return false;
    return server.get(ACCESS_FILE_NAMES).some((name) => testFile('-e', folder + name));
  });
}

function mayEnter(path: string, scope: Scope): boolean {
  if (followsAllLinks(scope)) return true;
  const link = lstatSync(path);
  return !link.isSymbolicLink() || (scope.get(FOLLOWS_OWN_LINKS) && link.uid === statSync(path).uid);
}

/** Whether `Options` allow each link between the root and the file. Throws if the file is gone. */
export function allowsLinks({ filename, root, server }: Exchange): boolean {
  return foldersAbove(filename)
    .filter((folder) => folder.length >= root.length)
    .every((folder) => {
      const end = filename.indexOf('/', folder.length);
      return mayEnter(bytesToText(end < 0 ? filename : filename.slice(0, end)), folderScope(server, folder));
    });
}
