// Mistakes in the text files of RewriteMap, most of which come from exporting a spreadsheet.

import { isUtf8 } from 'node:buffer';
import { type Diagnostics, startOf } from '../../config/diagnostics.ts';
import { decodeText } from '../../config/sources.ts';

function encodingProblem(bytes: Buffer): string | undefined {
  const mark = bytes.toString('hex', 0, 3);
  if (/^(?:fffe|feff|00|..00)/.test(mark)) return 'this map is in UTF-16, in which httpd finds no key';
  if (mark === 'efbbbf')
    return 'this map starts with a byte order mark, which httpd takes for a part of the first line';
  if (/\r[^\r\n]/.test(bytes.toString('latin1')))
    return 'this map ends its lines with CR alone, so httpd reads them as one';
  return isUtf8(bytes)
    ? undefined
    : 'this map is not in UTF-8, so httpd matches no key that has a letter outside ASCII';
}

function lintEncoding(file: string, bytes: Buffer, diagnostics: Diagnostics): void {
  const problem = encodingProblem(bytes);
  if (problem)
    diagnostics.warning(
      'map-encoding',
      startOf(file),
      problem,
      'Save it as UTF-8 without a byte order mark, with LF or CRLF line ends.',
    );
}

export function lintMap(file: string, bytes: Buffer, wins: 'first' | 'last', diagnostics: Diagnostics): void {
  lintEncoding(file, bytes, diagnostics);
  const seen = new Map<string, { readonly line: number; readonly value: string }>();
  for (const [index, text] of decodeText(bytes)
    .split(/\r\n?|\n/)
    .entries()) {
    const place = { file, line: index + 1, column: 1, text, includedFrom: undefined };
    const [key = '', value, extra] = text.trim().split(/[ \t]+/);
    if (key === '' || key.startsWith('#')) continue;
    const earlier = seen.get(key);
    if (value === undefined ? /[,;]/.test(key) : /[,;]$/.test(key) || /^[,;]$|^[^/?]*[,;](?:\/|https?:)/.test(value)) {
      diagnostics.warning(
        'map-comma',
        place,
        'a comma or semicolon does not separate a key from its value',
        'Put a blank between them instead.',
      );
    } else if (/^".*"$/.test(key)) {
      diagnostics.warning(
        'map-quoted',
        place,
        'the quotes count as a part of the key, so it never matches',
        'Remove them.',
      );
    } else if (value === undefined || /^[ \t]/.test(text)) {
      diagnostics.warning(
        'map-line-ignored',
        place,
        `this line is ignored, because it ${value === undefined ? 'has no value' : 'starts with a blank'}`,
      );
    } else if (extra !== undefined && !extra.startsWith('#')) {
      diagnostics.warning(
        'map-blank',
        place,
        `a blank ends a URL, so this maps ${key} to ${value}`,
        'Write %20 in a value. Start a comment with #.',
      );
    } else if (earlier) {
      const message = `${key} is already on line ${earlier.line}, so ${wins === 'first' ? 'this' : 'that'} line is never used`;
      diagnostics[earlier.value === value ? 'note' : 'warning'](
        'map-key-repeated',
        place,
        message,
        'Remove one of the two.',
      );
    } else seen.set(key, { line: place.line, value });
  }
}
