// The test strings of conditions by which rewrite rules can be looked up.

import { memoize } from '../../base/memo.ts';
import type { Exchange } from '../exchange.ts';
import { VARIABLES } from '../expression/variables.ts';

/** A test string that only a rule's substitution can change, and whose reading adds nothing to `Vary`. */
export interface StableInput {
  /** As it was written, in upper case. */
  readonly text: string;
  value(exchange: Exchange): string;
}

const PART = /%\{(HTTP_HOST|HTTP:HOST|SERVER_NAME|REQUEST_URI|QUERY_STRING|THE_REQUEST)\}|[/?]/g;

const host = ({ headers }: Exchange): string => headers.get('host') ?? '';

const compile = memoize(64, (text): StableInput => {
  const parts = [...text.matchAll(PART)].map(([all, name]) => (name ? (VARIABLES.get(name) ?? host) : () => all));
  return { text, value: (exchange) => parts.reduce((value, part) => value + part(exchange), '') };
});

/** Undefined for any other test string. */
export function stableInput(written: string): StableInput | undefined {
  const text = written.toUpperCase();
  return text.replace(PART, '') === '' ? compile(text) : undefined;
}
