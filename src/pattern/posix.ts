// Compiles the POSIX regexes of `dispatcher.any`.

import { RE2JS } from 're2js';
import { memoize, memoizePerObject } from '../base/memo.ts';
import { type Pattern, PatternError, REMEMBERED_PATTERNS } from './pattern.ts';
import { compilePcre, type Regex } from './pcre.ts';

const POSIX_TOKEN =
  /\[(?:\^|(?!\^))\]?(?:\[:\w+:\]|\[\..\.\]|\[=.=\]|[^\]])*\]|\\.|(?:[*+?]|\{\d*,\d*\}|\{\d+\})+|./gsu;
const REPEAT = /[*+?]|\{\d*,\d*\}|\{\d+\}/g;
const SINGLE_CHARACTER = /^(?:[\w.]|\\x\{\w+\}|\\[wWsSdD]|\[.*\])$/s;
const NOT_PRINTABLE_ASCII = /[^ -~]/;

function quote(character: string): string {
  return /\w/.test(character) ? character : `\\x{${character.codePointAt(0)?.toString(16)}}`;
}

/** In POSIX brackets a backslash is an ordinary character. */
function translateBrackets(token: string): string {
  const negated = token[1] === '^';
  const members = token
    .slice(negated ? 2 : 1, -1)
    .replace(/(\[:\w+:\])|\[([.=])(.)\2\]|[^-]/gsu, (all, named?: string, _mark?: string, single?: string) => {
      return named ?? quote(single ?? all);
    });
  return `[${negated ? '^' : ''}${members}]`;
}

function translateEscape(character: string): string {
  if (/[1-9]/.test(character)) throw new PatternError('back-references are not part of POSIX extended syntax');
  if (/[wWsSdDbB]/.test(character)) return `\\${character}`;
  return character === '<' || character === '>' ? '\\b' : quote(character);
}

function translate(source: string, groupStart = '(?:'): string {
  const atoms: string[] = [];
  const openGroups: number[] = [];
  for (const [token] of source.matchAll(POSIX_TOKEN)) {
    const repeats = /^[*+?{]/.test(token) ? token.match(REPEAT) : null;
    if (repeats) {
      let atom = atoms.pop();
      if (atom === undefined || atom === '(' || atom === '|') {
        throw new PatternError(`"${repeats[0]}" has nothing to repeat`);
      }
      // `a+?` repeats twice over in POSIX; it is not a lazy `+`.
      for (const repeat of repeats) {
        atom = (SINGLE_CHARACTER.test(atom) ? atom : `(?:${atom})`) + repeat.replace('{,', '{0,');
      }
      atoms.push(atom);
    } else if (token === '(') openGroups.push(atoms.push(token) - 1);
    else if (token === ')') {
      const start = openGroups.pop();
      if (start === undefined) throw new PatternError('")" has no "("');
      atoms.push(`${groupStart}${atoms.splice(start).slice(1).join('')})`);
    } else if (token === '[' || token === '\\') throw new PatternError(`"${token}" is not completed`);
    else if (token.startsWith('[')) atoms.push(translateBrackets(token));
    else if (token.startsWith('\\')) atoms.push(translateEscape(token.slice(1)));
    else atoms.push('.^$|'.includes(token) ? token : quote(token));
  }
  if (openGroups.length > 0) throw new PatternError('"(" is never closed');
  return atoms.join('');
}

/** The same pattern for V8, which is many times quicker. It agrees with RE2 on printable ASCII. */
function forAscii(translated: string): Regex | undefined {
  try {
    return compilePcre(`^(?:${translated})$`);
  } catch {
    return undefined;
  }
}

/** A POSIX extended regex that must match the whole text. Throws `PatternError`. */
export const compilePosix = memoize(REMEMBERED_PATTERNS, (source): Pattern => {
  try {
    const translated = translate(source);
    const general = RE2JS.compile(translated, RE2JS.DOTALL);
    const quick = NOT_PRINTABLE_ASCII.test(source) ? undefined : forAscii(translated);
    const matchesEmpty = general.testExact('');
    // A list of plain words, such as most patterns for extensions are, means the same to both engines on any text.
    const isWordList = /^[\w()|?]*$/.test(source);
    const matches = (text: string): boolean => {
      if (text === '') return matchesEmpty;
      return quick && (isWordList || !NOT_PRINTABLE_ASCII.test(text)) ? quick.test(text) : general.testExact(text);
    };
    return { kind: 'regex', source, literals: quick?.literals ?? [], matches };
  } catch (error) {
    throw new PatternError(error instanceof Error ? error.message.replace(/^error parsing regexp: /, '') : 'invalid');
  }
});

/** What a pattern and each of its groups match in a text, if it matches. A glob has no groups. */
export function groupsOf(pattern: Pattern, text: string): string[] | undefined {
  if (!pattern.matches(text)) return undefined;
  const matcher = pattern.kind === 'regex' ? withGroups(pattern).matcher(text) : undefined;
  return matcher?.matches()
    ? Array.from({ length: matcher.groupCount() + 1 }, (_, index) => matcher.group(index) ?? '')
    : [text];
}

export function groupCountOf(pattern: Pattern): number {
  return pattern.kind === 'regex' ? withGroups(pattern).groupCount() : 0;
}

const withGroups = memoizePerObject(({ source }: Pattern) => RE2JS.compile(translate(source, '('), RE2JS.DOTALL));
