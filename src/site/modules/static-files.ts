import { closeSync, constants, fstatSync, openSync, realpathSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { errorCode } from '../../base/errors.ts';
import { RESERVED_ENDING } from '../../config/reserved-name.ts';
import { applyConditions } from '../../http/conditional.ts';
import { httpDate } from '../../http/date.ts';
import { bytesToText } from '../../http/escape.ts';
import { HeaderList } from '../../http/headers.ts';
import { NO_BODY, type Reply } from '../../http/message.ts';
import { OpenFile } from '../../http/open-file.ts';
import { type Module, noteNoEffect, onlyWord, onOff, warnUnsupported } from '../directives/module.ts';
import { setting, tableSetting } from '../directives/scope.ts';
import { type Exchange, type Stop, stop } from '../exchange.ts';
import { testFile } from '../expression/variables.ts';
import { escapeUri, ownOrigin } from '../urls.ts';
import { ALLOWS_TRACE_METHOD } from './core.ts';
import { allowsLinks, isBelowAccessFile } from './folder-walk.ts';
import { needsHandler, withType } from './output/mime.ts';

const INDEXES = setting<readonly string[]>(['index.html']);
const FALLBACK = setting('');
const ADDS_SLASH = setting(true);
const SENDS_ETAG = setting(true);
/** The contents of files that a project's host would have, by their paths. */
export const SUPPLIED_FILES = tableSetting<string, Buffer>();

export const staticFiles: Module = {
  directives: {
    DirectoryIndex(use) {
      use.scope.own(INDEXES, () => []);
      for (const name of use.words) if (name.toLowerCase() !== 'disabled') use.scope.append(INDEXES, name);
    },
    FallbackResource(use) {
      const path = onlyWord(use);
      if (path.includes('?')) warnUnsupported(use, 'A FallbackResource with a query', 'Use a RewriteRule.');
      else use.scope.set(FALLBACK, path.toLowerCase() === 'disabled' ? '' : path);
    },
    DirectorySlash: onOff(ADDS_SLASH),
    FileETag(use) {
      if (use.words.length === 0) return;
      use.scope.set(SENDS_ETAG, use.words[0]?.toLowerCase() !== 'none');
      if (!/^(?:none|mtime size|size mtime)$/i.test(use.words.join(' ')))
        noteNoEffect(use, `FileETag ${use.text}`, 'a tag is made of size and time');
    },
  },
};

/** For a folder: the URL path of its index, or how to answer. Undefined for anything else. */
export function findIndex(exchange: Exchange, needNotExist: boolean): string | Stop | undefined {
  const { filename, uri, scope, query } = exchange;
  if (!needNotExist && !testFile('-d', filename)) return undefined;
  if (!uri.endsWith('/'))
    return scope.get(ADDS_SLASH)
      ? stop(301, `${ownOrigin(exchange)}${escapeUri(uri)}/${query === undefined ? '' : `?${query}`}`)
      : stop(403);
  const index = scope
    .get(INDEXES)
    .find((name) => needNotExist || name.startsWith('/') || testFile('-f', `${filename}/${name}`));
  // Folders are never listed.
  return index === undefined ? stop(403) : index.startsWith('/') ? index : uri + index;
}

/** Whether the path names a file, or goes on below one. */
function leadsToFile(filename: string): boolean {
  try {
    return !statSync(bytesToText(filename)).isDirectory();
  } catch (error) {
    return errorCode(error) === 'ENOTDIR';
  }
}

/** The URL path that `FallbackResource` puts in the place of a missing file, or of a folder without an index. */
export function findFallback(exchange: Exchange): string | undefined {
  const { filename, uri, scope } = exchange;
  const fallback = scope.get(FALLBACK);
  if (fallback === '' || leadsToFile(filename) || scope.get(SUPPLIED_FILES).has(filename)) return undefined;
  const isBrokenLink = testFile('-L', filename) && !testFile('-e', filename);
  if (isBrokenLink || isBelowAccessFile(exchange)) return undefined;
  return fallback.startsWith('/') ? fallback : uri.slice(0, uri.lastIndexOf('/') + 1) + fallback;
}

/** The file's real path, if it exists. One that a link leads out of its root is forbidden. */
function realPathOf(exchange: Exchange): string | Stop {
  const { filename, root } = exchange;
  try {
    const [path, top] = [realpathSync(bytesToText(filename)), realpathSync(bytesToText(root))];
    if (path !== top && !path.startsWith(`${top.replace(/\/$/, '')}/`)) return stop(403);
    if (path !== join(top, bytesToText(filename.slice(root.length))) && !allowsLinks(exchange)) return stop(403);
    // The document root is often a farm's docroot too, which holds the cache's own records.
    if (RESERVED_ENDING.test(path.slice(top.length))) return stop(404);
    return statSync(path).isFile() && !filename.endsWith('/') ? path : stop(404);
  } catch {
    return stop(404);
  }
}

/** `asked` are the request's headers, whose conditions apply. */
export function serveFile(exchange: Exchange, asked: HeaderList): Reply | Stop {
  const { method } = exchange.request;
  if (isBelowAccessFile(exchange)) return stop(403);
  if (method !== 'GET' && method !== 'HEAD' && method !== 'POST') {
    const allow = new HeaderList([
      'Allow',
      `GET,POST,OPTIONS,HEAD${exchange.server.get(ALLOWS_TRACE_METHOD) ? ',TRACE' : ''}`,
    ]);
    return method === 'OPTIONS'
      ? { status: 200, headers: withType(exchange, allow), body: NO_BODY }
      : { ...stop(405), headers: allow };
  }
  const supplied = exchange.scope.get(SUPPLIED_FILES).get(exchange.filename);
  if (supplied)
    return { status: 200, headers: withType(exchange, HeaderList.EMPTY), body: { kind: 'bytes', bytes: supplied } };
  const path = needsHandler(exchange) ? stop(404) : realPathOf(exchange);
  if (typeof path !== 'string') return path;
  let fd: number | undefined;
  try {
    fd = openSync(path, constants.O_RDONLY | constants.O_NOFOLLOW);
    const { size, mtimeMs } = fstatSync(fd);
    let headers = new HeaderList(['Last-Modified', httpDate(mtimeMs), 'Accept-Ranges', 'bytes']);
    if (exchange.scope.get(SENDS_ETAG))
      headers = headers.add('ETag', `"${size.toString(16)}-${Math.round(mtimeMs * 1000).toString(16)}"`);
    return applyConditions(
      { method, headers: asked },
      {
        status: 200,
        headers: withType(exchange, headers),
        body: { kind: 'file', file: new OpenFile(fd), start: 0, length: size },
      },
    );
  } catch {
    if (fd !== undefined) closeSync(fd);
    return stop(403);
  }
}
