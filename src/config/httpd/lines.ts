// Splits an Apache configuration file into logical lines, and a line into words.

import type { Place } from '../diagnostics.ts';
import type { Source } from '../sources.ts';

export interface Line {
  readonly text: string;
  readonly place: Place;
}

/** The logical lines of a file: continuations joined, comments and blank lines dropped. */
export function logicalLines({ file, text, includedFrom }: Source): Line[] {
  const lines: Line[] = [];
  const physical = text.split('\n');
  for (let index = 0; index < physical.length; index++) {
    const first = physical[index] ?? '';
    const place = { file, line: index + 1, column: Math.max(0, first.search(/\S/)) + 1, text: first, includedFrom };
    const parts = [first];
    while (parts.at(-1)?.endsWith('\\') && index + 1 < physical.length) {
      parts.push(parts.pop()?.slice(0, -1) ?? '', physical[++index] ?? '');
    }
    const joined = parts.join('').trim();
    if (joined !== '' && !joined.startsWith('#')) lines.push({ text: joined, place });
  }
  return lines;
}

/** Splits arguments as httpd does: at blanks, except in quotes; a backslash escapes only itself and the quote. */
export function splitWords(text: string): string[] {
  return [...text.matchAll(/"((?:\\.|[^"\\])*\\?)"?|'((?:\\.|[^'\\])*\\?)'?|[^ \t]+/gs)].map(
    ([bare, double, single]) => {
      if (double !== undefined) return double.replace(/\\(["\\])/g, '$1');
      return single === undefined ? bare.replaceAll('\\\\', '\\') : single.replace(/\\(['\\])/g, '$1');
    },
  );
}
