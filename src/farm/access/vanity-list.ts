// Reads a list of vanity URLs, and looks a request up in it. `vanity.ts` keeps the list current.

import { readFileSync } from 'node:fs';
import type { VanityUrls } from '../../config/any/model.ts';
import { decodeEscapes } from '../../http/escape.ts';
import type { RequestLine } from './filter.ts';

export function parseVanityList(text: string): Set<string> {
  const lines = text.split('\n').map((line) => line.trim());
  return new Set(lines.filter((line) => line.startsWith('/')).map((line) => decodeEscapes(line, '/')));
}

/** The list as it was last saved; empty if it never was. */
export function savedVanityUrls({ file }: VanityUrls): Set<string> {
  try {
    return parseVanityList(file === undefined ? '' : readFileSync(file, 'utf8'));
  } catch {
    return new Set();
  }
}

export function isVanityUrl(paths: ReadonlySet<string>, { method, url }: RequestLine): boolean {
  if (method !== 'GET' && method !== 'HEAD') return false;
  return paths.has(url.decodedPath) || paths.has(url.decodedPath.replace(/\.html$/, ''));
}
