/** A compiled glob or regex, or several of those for the parts of a path. It matches the whole text, in time linear in that text. */
export interface Pattern {
  readonly kind: 'glob' | 'regex' | 'parts';
  readonly source: string;
  /** Runs of text, in lower case, that every match holds. */
  readonly literals: readonly string[];
  matches(text: string): boolean;
}

/** The capacity of each memo of compiled patterns. Many hosts or farms may include one file, and all its patterns must fit. */
export const REMEMBERED_PATTERNS = 32_768;

export class PatternError extends Error {}
/** A pattern that httpd may well accept, with a feature that we lack. */
export class UnsupportedPatternError extends PatternError {}

/** Writes one character so that it is a literal to V8's `u` mode, inside brackets or out. */
export function literal(character: string): string {
  return /\w/.test(character) ? character : `\\u{${character.codePointAt(0)?.toString(16)}}`;
}
