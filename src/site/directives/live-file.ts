import { readFileSync, statSync } from 'node:fs';
import { errorCode } from '../../base/errors.ts';
import { decodeText } from '../../config/sources.ts';
import { textToBytes } from '../../http/escape.ts';

export const REREAD_AFTER_MS = 1000;

/** When a file that is missing or unreadable keeps its last content. Otherwise it counts as empty. */
export type KeepsLast = 'never' | 'if-unreadable' | 'always';

/** A file that is read again when it changes, as httpd does with maps and passwords. */
export function liveFile<Content>(
  path: string,
  parse: (text: string) => Content,
  keepsLast: KeepsLast = 'never',
): (now: number) => Content {
  let content = parse('');
  let checkedAt = Number.NEGATIVE_INFINITY;
  let version = '';
  return (now) => {
    if (Math.abs(now - checkedAt) < REREAD_AFTER_MS) return content;
    checkedAt = now;
    try {
      const { mtimeMs, size, ino } = statSync(path);
      if (version === `${mtimeMs} ${size} ${ino}`) return content;
      content = parse(textToBytes(decodeText(readFileSync(path))));
      version = `${mtimeMs} ${size} ${ino}`;
    } catch (error) {
      if (keepsLast === 'never' || (keepsLast === 'if-unreadable' && errorCode(error) === 'ENOENT'))
        content = parse('');
      version = '';
    }
    return content;
  };
}

/** `line` finds a key and its value. `wins` says which of several lines with one key counts. */
export function parseTable(text: string, line: RegExp, wins: 'first' | 'last' = 'first'): ReadonlyMap<string, string> {
  const table = new Map<string, string>();
  for (const [, key = '', value = ''] of text.matchAll(line))
    if (wins === 'last' || !table.has(key)) table.set(key, value);
  return table;
}
