// The codes of `LogFormat`, such as `%h` and `%{Referer}i`.

import { memoizeNumber } from '../../base/memo.ts';
import { bytesToText } from '../../http/escape.ts';
import type { Finished } from '../../http/request-notes.ts';
import { type DirectiveUse, noteNoEffect } from '../directives/module.ts';
import type { Exchange } from '../exchange.ts';
import { tlsVariable } from '../expression/tls-variables.ts';
import { handlerOf, VARIABLES } from '../expression/variables.ts';
import { formatTime } from '../time-format.ts';
import { SERVER_NAME } from '../urls.ts';

type LogField = (exchange: Exchange, finished: Finished) => string | number | undefined;

const FORMAT_PART = /%([<>!\d,]*)(?:\{([^}]*)\})?[<>]?(.)|[^%]+/gs;

export function reportUnknownFields(format: string, use: DirectiveUse): void {
  for (const [text, , argument = '', letter] of format.matchAll(FORMAT_PART))
    if (letter !== undefined && !fieldOf(letter, argument)) noteNoEffect(use, text, 'it is logged as "-"');
}

function dispatcherNote(name: string): LogField {
  return (exchange, { status }) => {
    const { target, outcome, farm, render } = exchange.request.notes;
    if (handlerOf(exchange) !== 'dispatcher-handler' || farm === undefined) return undefined;
    if (name === 'status') return outcome === 'none' || outcome === 'purge' ? status : undefined;
    return name === 'uri'
      ? target?.replace(/\?.*/s, '')
      : name === 'cache'
        ? outcome
        : name === 'backend'
          ? `${farm}/${render ?? '-'}`
          : undefined;
  };
}

const LETTER_VARIABLES = new Map(
  Object.entries({
    a: 'REMOTE_ADDR',
    h: 'REMOTE_ADDR',
    A: 'SERVER_ADDR',
    H: 'SERVER_PROTOCOL',
    m: 'REQUEST_METHOD',
    r: 'THE_REQUEST',
    U: 'REQUEST_URI',
    f: 'REQUEST_FILENAME',
    V: 'SERVER_NAME',
    p: 'SERVER_PORT',
  }),
);

/** The times that are numbers. The clock has no finer steps than milliseconds. */
const TIME_UNITS = new Map(
  Object.entries<(time: number) => string | number>({
    sec: (time) => Math.floor(time / 1000),
    msec: (time) => time,
    usec: (time) => `${time}000`,
    msec_frac: (time) => `${time % 1000}`.padStart(3, '0'),
    usec_frac: (time) => `${time % 1000}000`.padStart(6, '0'),
  }),
);

function timeField(argument: string): LogField {
  const [, moment, written] = /^(?:(begin|end)(?::|$))?(.*)$/s.exec(argument) ?? [];
  const format = written || '[%d/%b/%Y:%H:%M:%S %z]';
  const stepMs = format.includes('%L') ? 1 : 1000;
  const formatted = memoizeNumber(2, (step) => formatTime(format, step * stepMs));
  const write =
    TIME_UNITS.get(format.toLowerCase()) ?? ((time: number): string => formatted(Math.floor(time / stepMs)));
  return ({ now }, { elapsedMs }) => write(Math.floor(moment === 'end' ? now + elapsedMs : now));
}

function responseField(key: string): LogField {
  if (key === 'content-length') return (_, { contentLength }) => contentLength;
  // As in httpd, the type is logged without its parameters.
  if (key === 'content-type') return (_, { headers }) => headers.get(key)?.replace(/ *;.*/s, '');
  return (_, { headers }) => headers.get(key);
}

/** The codes whose argument gives them another meaning, by that argument and their letter. */
const VARIANTS = new Map(
  Object.entries<LogField | undefined>({
    'c a': VARIABLES.get('CONN_REMOTE_ADDR'),
    'c h': VARIABLES.get('CONN_REMOTE_ADDR'),
    'local p': ({ request }) => request.peer.localPort,
    'remote p': ({ request: { peer }, client }) => (client === peer.address ? peer.port : undefined),
  }),
);

function fieldOf(letter: string, argument: string): LogField | undefined {
  const key = argument.toLowerCase();
  const variable = VARIANTS.get(`${key} ${letter}`) ?? VARIABLES.get(LETTER_VARIABLES.get(letter) ?? '');
  const fields: Record<string, LogField> = {
    '%': () => '%',
    l: () => undefined,
    s: (_, { status }) => status,
    b: (_, { bytes }) => bytes || undefined,
    B: (_, { bytes }) => bytes,
    O: (_, { headBytes, bytes }) => headBytes + bytes,
    D: (_, { elapsedMs }) => elapsedMs * 1000,
    T: (_, { elapsedMs }) => Math.floor(elapsedMs * (key === 'us' ? 1000 : key === 'ms' ? 1 : 0.001)),
    u: ({ user, claimedUser }) => user ?? claimedUser,
    q: ({ query }) => (query === undefined ? '' : `?${query}`),
    v: ({ server }) => server.get(SERVER_NAME).name,
    P: () => process.pid,
    i: ({ headers }) => headers.get(key),
    o: responseField(key),
    C: ({ headers }) => headers.cookie(argument) || undefined,
    e: key.startsWith('dispatcher:') ? dispatcherNote(key.slice('dispatcher:'.length)) : ({ env }) => env.get(key),
    t: timeField(argument),
  };
  const ofTls = letter === 'x' ? tlsVariable(argument) : undefined;
  return ofTls ? (exchange) => ofTls(exchange) || undefined : (variable ?? fields[letter]);
}

const ESCAPES: Readonly<Record<string, string>> = {
  '"': '"',
  '\\': '\\',
  '\b': 'b',
  '\t': 't',
  '\n': 'n',
  '\v': 'v',
  '\r': 'r',
};

/** As httpd escapes what it logs. */
function escapeField(text: string): string {
  if (!/[^ !#-[\]-~]/.test(text)) return text;
  return text.replace(
    /[^ !#-[\]-~]/g,
    (byte) => `\\${ESCAPES[byte] ?? `x${byte.charCodeAt(0).toString(16).padStart(2, '0')}`}`,
  );
}

/** The text between codes. A `\n` becomes a blank, so that each request has one line. */
function literalOf(written: string): string {
  return bytesToText(written).replace(/\\([\\tn])/g, (_, code) => (code === 't' ? '\t' : code === 'n' ? ' ' : '\\'));
}

export function compileFormat(format: string): (exchange: Exchange, finished: Finished) => string {
  const parts = [...format.matchAll(FORMAT_PART)].map(
    ([text, modifiers = '', argument = '', letter]): LogField | string => {
      if (letter === undefined) return literalOf(text);
      const field = fieldOf(letter, argument) ?? ((): undefined => undefined);
      const statuses = modifiers.match(/\d+/g)?.map(Number);
      const isNegated = modifiers.includes('!');
      return statuses
        ? (exchange, finished) =>
            statuses.includes(finished.status) === isNegated ? undefined : field(exchange, finished)
        : field;
    },
  );
  return (exchange, finished) => {
    let line = '';
    for (const part of parts)
      line += typeof part === 'string' ? part : escapeField(`${part(exchange, finished) ?? '-'}`);
    return line;
  };
}
