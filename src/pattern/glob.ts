import { memoize } from '../base/memo.ts';
import { literal, type Pattern, REMEMBERED_PATTERNS } from './pattern.ts';

/** The part of a glob between two stars. It has no repetition, so searching for it cannot backtrack. */
interface GlobPiece {
  /** Where the piece ends if it matches at `from`, else -1. */
  at(text: string, from: number): number;
  /** Where its first match at or after `from` ends, else -1. */
  after(text: string, from: number): number;
  /** Whether it matches the end of the text, starting no earlier than `from`. */
  last(text: string, from: number): boolean;
}

function plainPiece(plain: string): GlobPiece {
  return {
    at: (text, from) => (text.startsWith(plain, from) ? from + plain.length : -1),
    after(text, from) {
      const found = text.indexOf(plain, from);
      return found < 0 ? -1 : found + plain.length;
    },
    last: (text, from) => text.length - plain.length >= from && text.endsWith(plain),
  };
}

function wildPiece(source: string): GlobPiece {
  const here = new RegExp(source, 'suy');
  const anywhere = new RegExp(source, 'sug');
  const atEnd = new RegExp(`${source}$`, 'sug');
  const end = (regex: RegExp, text: string, from: number): number => {
    regex.lastIndex = from;
    return regex.test(text) ? regex.lastIndex : -1;
  };
  return {
    at: (text, from) => end(here, text, from),
    after: (text, from) => end(anywhere, text, from),
    last: (text, from) => end(atEnd, text, from) >= 0,
  };
}

function characterClass(inner: string): string {
  const negated = inner.startsWith('!') || inner.startsWith('^');
  // `[!o!/]` negates each member in turn, which is the same as `[!o/]`.
  const members = negated ? inner.replace(/[!^](.)/gsu, '$1') : inner;
  let source = '';
  for (const [, low = '', high] of members.matchAll(/(.)(?:-(.))?/gsu)) {
    if (high === undefined) source += literal(low);
    else if ((low.codePointAt(0) ?? 0) <= (high.codePointAt(0) ?? 0)) source += `${literal(low)}-${literal(high)}`;
  }
  return `[${negated ? '^' : ''}${source}]`;
}

/** Undefined when a bracket is never closed. */
function splitAtStars(glob: string): GlobPiece[] | undefined {
  const pieces: GlobPiece[] = [];
  let plain: string | undefined = '';
  let source = '';
  for (const [token, inner] of `${glob}*`.matchAll(/\[((?:[!^]|(?![!^])).[^\]]*)\]|./gsu)) {
    if (token === '[') return undefined;
    if (token === '*') {
      pieces.push(plain === undefined ? wildPiece(source) : plainPiece(plain));
      plain = '';
      source = '';
    } else if (token === '?' || inner !== undefined) {
      plain = undefined;
      source += inner === undefined ? '.' : characterClass(inner);
    } else {
      if (plain !== undefined) plain += token;
      source += literal(token);
    }
  }
  return pieces;
}

/** The common shapes: a plain text with a star at neither, one or both of its ends. */
function simpleMatcher(source: string): Pattern['matches'] | undefined {
  const [, before, plain, after] = /^(\*?)([^*?[]*)(\*?)$/.exec(source) ?? [];
  if (plain === undefined) return undefined;
  if (!before) return after ? (text) => text.startsWith(plain) : (text) => text === plain;
  if (plain === '') return () => true;
  return after ? (text) => text.includes(plain) : (text) => text.endsWith(plain);
}

function generalMatcher(source: string): Pattern['matches'] {
  const [first, ...middle] = splitAtStars(source) ?? [];
  const last = middle.pop();
  return (text) => {
    if (!first) return false;
    let position = first.at(text, 0);
    if (!last) return position === text.length;
    // The leftmost match of each piece leaves the most room for the rest, so no choice is ever undone.
    for (const piece of middle) {
      if (position < 0) return false;
      position = piece.after(text, position);
    }
    return position >= 0 && last.last(text, position);
  };
}

/** Dispatcher's glob: `*` crosses `/`, only `*`, `?` and `[...]` are special, and an unclosed `[` matches nothing. */
export const compileGlob = memoize(REMEMBERED_PATTERNS, (source): Pattern => {
  // Only ASCII, since the lower case of other letters can depend on their neighbours.
  const runs = source.replace(/\[.*/s, '').match(/[ -)+->@-~]+/g) ?? [];
  const literals = runs.map((run) => run.toLowerCase());
  return { kind: 'glob', source, literals, matches: simpleMatcher(source) ?? generalMatcher(source) };
});

/** httpd's wildcards. They are the same, except that a backslash makes the next character plain. */
export function compileWildcard(source: string): Pattern {
  const glob = source.replace(/\[(?:\\.|[^\]])+\]|\\(.)/gs, (all, escaped?: string) =>
    escaped === undefined ? all.replace(/\\(.)/gs, '$1') : escaped.replace(/[*?[]/, '[$&]'),
  );
  return compileGlob(glob);
}
