// The variables, functions and operators of httpd's expression language.

import { createHash } from 'node:crypto';
import { intern } from '../../base/strings.ts';
import type { VariableValues } from '../../config/variables.ts';
import { DirectiveError } from '../directives/module.ts';
import type { Exchange } from '../exchange.ts';
import { decodeBytes, escapeUri } from '../urls.ts';
import { keyOf } from './environment.ts';
import { tlsVariable } from './tls-variables.ts';
import { HEADER_VARIABLES, processVariable, type Text, VARIABLES } from './variables.ts';

/** A word of an expression. `constant` is its value if that never changes. */
export interface Term {
  readonly value: Text;
  readonly constant?: string;
  /** The constant text that it starts with. */
  readonly prefix?: string;
  /** Tests whether it equals a constant, or with `wanted` false whether it differs, in one call rather than two. */
  compare?(text: string, wanted: boolean): (exchange: Exchange) => boolean;
}

export function constant(text: string): Term {
  const own = intern(text);
  return { value: () => own, constant: own };
}

export function concatenate(terms: readonly Term[]): Term {
  if (terms.every((term) => term.constant !== undefined)) return constant(terms.map((term) => term.constant).join(''));
  const whole = terms.reduce(({ value: left }, { value: right }) => ({
    value: (exchange) => left(exchange) + right(exchange),
  }));
  return terms.length === 1 ? whole : { value: whole.value, prefix: terms[0]?.constant };
}

export const asciiLower = (text: string): string => text.replace(/[A-Z]+/g, (run) => run.toLowerCase());
export const asciiUpper = (text: string): string => text.replace(/[a-z]+/g, (run) => run.toUpperCase());
const digest =
  (algorithm: string) =>
  (text: string): string =>
    createHash(algorithm).update(text, 'latin1').digest('hex');

const PURE: ReadonlyMap<string, (text: string) => string> = new Map(
  Object.entries({
    tolower: asciiLower,
    toupper: asciiUpper,
    escape: escapeUri,
    unescape: (text: string) => (/%(?![\da-f]{2})|%00/i.test(text) ? '' : decodeBytes(text, true)),
    base64: (text: string) => Buffer.from(text, 'latin1').toString('base64'),
    unbase64: (text: string) => Buffer.from(text, 'base64').toString('latin1'),
    md5: digest('md5'),
    sha1: digest('sha1'),
  }),
);

function headerTerm(key: string): Term {
  return {
    value: ({ headers }) => headers.get(key) ?? '',
    compare:
      (text, wanted) =>
      ({ headers }) =>
        ((headers.get(key) ?? '') === text) === wanted,
  };
}

function environmentTerm(key: string, fallback: string): Term {
  return {
    value: ({ env }) => env.get(key) ?? fallback,
    compare:
      (text, wanted) =>
      ({ env }) =>
        ((env.get(key) ?? fallback) === text) === wanted,
  };
}

export function functionTerm(written: string, argument: Term, environment: VariableValues): Term {
  const name = written.toLowerCase();
  const { value } = argument;
  const fixedKey = argument.constant === undefined ? undefined : keyOf(argument.constant);
  const key: Text = fixedKey === undefined ? (exchange) => value(exchange).toLowerCase() : () => fixedKey;
  const header: Text = (exchange) => exchange.headers.get(fixedKey ?? key(exchange)) ?? '';
  const fixedVariable = argument.constant === undefined ? undefined : processVariable(environment, argument.constant);
  const fromProcess: Text = (exchange) => fixedVariable ?? processVariable(environment, value(exchange));
  const pure = PURE.get(name);
  if (pure) return { value: (exchange) => pure(value(exchange)) };
  switch (name) {
    case 'req':
    case 'http':
      return {
        value(exchange) {
          exchange.variesOn(value(exchange));
          return header(exchange);
        },
      };
    case 'req_novary':
      return fixedKey === undefined ? { value: header } : headerTerm(fixedKey);
    case 'resp':
      return { value: (exchange) => exchange.responseHeader(key(exchange)) ?? '' };
    case 'reqenv':
    case 'v':
      if (fixedKey !== undefined) return environmentTerm(fixedKey, '');
      return { value: (exchange) => exchange.env.get(key(exchange)) ?? '' };
    case 'env':
      if (fixedKey !== undefined) return environmentTerm(fixedKey, fixedVariable ?? '');
      return { value: (exchange) => exchange.env.get(key(exchange)) ?? fromProcess(exchange) };
    case 'osenv':
      return { value: fromProcess };
    case 'ssl':
      if (argument.constant === undefined) throw new DirectiveError(`${written} needs the name of a variable`);
      return variableTerm(argument.constant, environment);
    default:
      throw new DirectiveError(`the function ${written} is not supported`);
  }
}

export function variableTerm(written: string, environment: VariableValues): Term {
  const header = HEADER_VARIABLES.get(written.toUpperCase());
  if (header) return functionTerm(header === 'Host' ? 'req_novary' : 'req', constant(header), environment);
  const value = VARIABLES.get(written.toUpperCase()) ?? tlsVariable(written);
  if (!value) throw new DirectiveError(`the variable ${written} is not supported`);
  return { value };
}
