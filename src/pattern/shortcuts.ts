// Finds quick tests that can stand in for a regex. Starting a regex costs about as much as comparing thirty characters.

import { intern } from '../base/strings.ts';
import type { Translation } from './pcre-syntax.ts';

/** Stands for no limit. Unlike infinity, V8 holds it as a small integer. */
export const ANY_LENGTH = 2 ** 30 - 1;

export interface Shortcuts {
  /** The exact text that every matching text starts with. */
  readonly prefix: string;
  /** Whether every text that starts with it matches, as with `^/content` or `^/(.*)$`. */
  readonly isPrefixEnough: boolean;
  /** A text longer than this cannot match. */
  readonly maxLength: number;
  /** For `^.*word`: the quicker `word`, which matches the same texts. */
  readonly searchSource: string | undefined;
}

const PREFIX_AND_REST = /^\^((?:(?:\w|\\x[\da-f]{2})(?![*+?{]))*)(.*)$/s;
const MATCHES_ANY_REST = /^(?:(?:\.\*|\(\.\*\))\$?)?$/;

export function shortcutsOf({ source, isAnchored, needsBacktracking }: Translation): Shortcuts {
  const [, plain = '', rest] = (isAnchored && !needsBacktracking && PREFIX_AND_REST.exec(source)) || [];
  const prefix = intern(plain.replace(/\\x(..)/g, (_, code: string) => String.fromCharCode(Number.parseInt(code, 16))));
  if (rest === undefined) return { prefix, isPrefixEnough: false, maxLength: ANY_LENGTH, searchSource: undefined };
  return {
    prefix,
    isPrefixEnough: MATCHES_ANY_REST.test(rest),
    // Without repetition, each character of the text uses up at least one character of the pattern.
    maxLength: /^[^*+{]*\$$/.test(rest) ? prefix.length + rest.length - '$'.length : ANY_LENGTH,
    searchSource: /^\^\.\*(?!\?)(.+)$/s.exec(source)?.[1],
  };
}
