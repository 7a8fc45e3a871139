// Recognises the names that most requests carry, so that these need not be cut from the head and put in lower case.

import { intern } from '../base/strings.ts';

export interface CommonName {
  readonly spelling: string;
  readonly bytes: Uint8Array;
  readonly key: string;
}

const COMMON = `Host User-Agent Accept Accept-Language Accept-Encoding Referer Cookie Connection Origin Cache-Control Pragma
  Priority Range If-None-Match If-Modified-Since Upgrade-Insecure-Requests Sec-Fetch-Dest Sec-Fetch-Mode Sec-Fetch-Site
  Sec-Fetch-User Via Sec-Ch-Ua Sec-Ch-Ua-Mobile Sec-Ch-Ua-Platform X-Forwarded-For X-Forwarded-Proto X-Forwarded-Host
  X-Forwarded-Port X-Request-Id`;
const TABLE_SIZE = 1024;
const TABLE: (CommonName | undefined)[] = Array(TABLE_SIZE).fill(undefined);

/** Uses only the length and three bytes. */
function hashOf(source: Uint8Array, start: number, length: number): number {
  const first = source[start] ?? 0;
  const middle = source[start + (length >> 1)] ?? 0;
  const last = source[start + length - 1] ?? 0;
  return (first * 31 + middle * 11 + last * 3 + length * 57) & (TABLE_SIZE - 1);
}

function isAt({ bytes }: CommonName, source: Uint8Array, start: number, length: number): boolean {
  if (bytes.length !== length) return false;
  for (let index = 0; index < length; index++) if (bytes[index] !== source[start + index]) return false;
  return true;
}

for (const name of COMMON.split(/\s+/)) {
  const key = intern(name.toLowerCase());
  for (const spelling of [intern(name), key]) {
    const bytes = Buffer.from(spelling, 'latin1');
    let index = hashOf(bytes, 0, bytes.length);
    while (TABLE[index] !== undefined) index = (index + 1) % TABLE_SIZE;
    TABLE[index] = { spelling, bytes, key };
  }
}

/** The common name that these bytes spell, in its usual case or in lower case. */
export function findCommonName(source: Uint8Array, start: number, length: number): CommonName | undefined {
  for (let index = hashOf(source, start, length); ; index = (index + 1) % TABLE_SIZE) {
    const name = TABLE[index];
    if (name === undefined || isAt(name, source, start, length)) return name;
  }
}
