// Finds the lower-case form of a header's name. For a common name that is an interned string, which is quick to compare.

import { intern } from '../base/strings.ts';

const COMMON = `Host User-Agent Accept Accept-Language Accept-Encoding Referer Cookie Connection Origin Cache-Control Pragma
  Priority Range If-None-Match If-Modified-Since Upgrade-Insecure-Requests Sec-Fetch-Dest Sec-Fetch-Mode Sec-Fetch-Site
  Sec-Fetch-User Via Sec-Ch-Ua Sec-Ch-Ua-Mobile Sec-Ch-Ua-Platform X-Forwarded-For X-Forwarded-Proto X-Forwarded-Host
  X-Forwarded-Port X-Request-Id`;
const TABLE_SIZE = 1024;

/**
 * Uses only the length and three characters. A `Map` would hash the whole name, which costs more than making its
 * lower-case form.
 */
function hashOf(name: string): number {
  const { length } = name;
  return (
    (name.charCodeAt(0) * 31 + name.charCodeAt(length >> 1) * 11 + name.charCodeAt(length - 1) * 3 + length * 57) %
    TABLE_SIZE
  );
}

const TABLE: ({ readonly spelling: string; readonly key: string } | undefined)[] = Array(TABLE_SIZE).fill(undefined);

/** Where the name is in the table, or else the first free index from its hash on. */
function indexFor(name: string): number {
  let index = hashOf(name);
  while (TABLE[index] !== undefined && TABLE[index]?.spelling !== name) index = (index + 1) % TABLE_SIZE;
  return index;
}

for (const name of COMMON.split(/\s+/)) {
  const key = intern(name.toLowerCase());
  for (const spelling of [intern(name), key]) TABLE[indexFor(spelling)] = { spelling, key };
}

export function keyOfName(name: string): string {
  return TABLE[indexFor(name)]?.key ?? name.toLowerCase();
}
