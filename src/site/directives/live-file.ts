import { readFileSync, statSync } from 'node:fs';
import { decodeText } from '../../config/sources.ts';
import { textToBytes } from '../../http/escape.ts';

const REREAD_AFTER_MS = 1000;

/**
 * A file that is read again when it changes, as httpd does with maps and passwords. A missing file counts as empty,
 * unless `keepsLast` is set.
 */
export function liveFile<Content>(
  path: string,
  parse: (text: string) => Content,
  keepsLast = false,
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
    } catch {
      if (!keepsLast) content = parse('');
      version = '';
    }
    return content;
  };
}

/** `line` finds a key and its value. The first line with a key wins. */
export function liveTable(path: string, line: RegExp, keepsLast = false): (now: number) => ReadonlyMap<string, string> {
  const parse = (text: string): Map<string, string> =>
    new Map([...text.matchAll(line)].reverse().map(([, key = '', value = '']) => [key, value]));
  return liveFile(path, parse, keepsLast);
}
