// The test strings of conditions by which rewrite rules can be looked up.

import { memoize } from '../../base/memo.ts';
import type { Exchange } from '../exchange.ts';
import { VARIABLES } from '../expression/variables.ts';

/** A test string that stays the same until a rule changes the query, and whose reading adds nothing to `Vary`. */
export interface StableInput {
  /** As it was written, in upper case. */
  readonly text: string;
  value(exchange: Exchange): string;
}

const host: StableInput['value'] = ({ headers }) => headers.get('host') ?? '';

/** What such a test string may be made of. */
const PARTS: ReadonlyMap<string, StableInput['value'] | undefined> = new Map([
  ['/', () => '/'],
  ['?', () => '?'],
  ['%{HTTP_HOST}', host],
  ['%{HTTP:HOST}', host],
  ...['SERVER_NAME', 'REQUEST_URI', 'QUERY_STRING', 'THE_REQUEST'].map(
    (name) => [`%{${name}}`, VARIABLES.get(name)] as const,
  ),
]);

/** Null for any other test string. */
export const stableInput = memoize(256, (written): StableInput | null => {
  const text = written.toUpperCase();
  const tokens = text.match(/%\{[\w:]+\}|./gs) ?? [];
  const parts = tokens.flatMap((token) => PARTS.get(token) ?? []);
  if (parts.length < tokens.length) return null;
  return { text, value: (exchange) => parts.reduce((value, part) => value + part(exchange), '') };
});
