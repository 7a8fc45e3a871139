import { isAbsolute } from 'node:path';
import strftime from 'strftime';
import { memoizeNumber, memoizePerObject } from '../../base/memo.ts';
import { underRoot } from '../../config/any/values.ts';
import type { Finished } from '../../http/request-notes.ts';
import { type DirectiveUse, type Module, noteNoEffect, pathOf, wordsOf } from '../directives/module.ts';
import { type Scope, setting, tableSetting } from '../directives/scope.ts';
import type { Exchange } from '../exchange.ts';
import { type Condition, compileClause } from '../expression/parser.ts';
import { tlsVariable } from '../expression/tls-variables.ts';
import { handlerOf, VARIABLES } from '../expression/variables.ts';
import { SERVER_NAME } from '../urls.ts';

type LogField = (exchange: Exchange, finished: Finished) => string | number | undefined;

interface AccessLog {
  /** Undefined for our own log. */
  readonly file: string | undefined;
  /** A format, or the name of one. */
  readonly format: string;
  readonly condition: Condition | undefined;
}

const COMMON = '%h %l %u %t "%r" %>s %b';
/** The two that every stock httpd.conf defines, and that a cloud project expects of its host. */
const STOCK_FORMATS = new Map([
  ['common', COMMON],
  ['combined', `${COMMON} "%{Referer}i" "%{User-Agent}i"`],
  ['', COMMON],
]);

const FORMAT_PART = /%([<>!\d,]*)(?:\{([^}]*)\})?[<>]?(.)|[^%]+/gs;

function reportUnknownFields(format: string, use: DirectiveUse): void {
  for (const [text, , argument = '', letter] of format.matchAll(FORMAT_PART))
    if (letter !== undefined && !fieldOf(letter, argument)) noteNoEffect(use, text, 'it is logged as "-"');
}

const FORMATS = tableSetting<string, string>();
/** A virtual host with logs of its own does not write to the server's. */
const ACCESS_LOGS = setting<readonly AccessLog[]>([]);

/** Undefined for a pipe, a relative path or one in a project's folder: those go to our log. */
export function logTarget(word: string, use: DirectiveUse): string | undefined {
  const { cacheRoot, httpd } = use.inputs;
  if (!isAbsolute(word) || /^\/(?:dev\/std|proc\/self\/)/.test(word)) return undefined;
  const path = pathOf(word, use);
  if (httpd.projectFolder && path.startsWith(`${httpd.projectFolder}/`)) return undefined;
  return path === '/dev/null' ? path : underRoot(cacheRoot, path);
}

export const logConfig: Module = {
  directives: {
    LogFormat(use) {
      const [format = '', name = ''] = wordsOf(use, 1, 2);
      reportUnknownFields(format, use);
      use.scope.put(FORMATS, name.toLowerCase(), format);
    },
    CustomLog(use) {
      const [target = '', format = '', clause] = wordsOf(use, 2, 3);
      reportUnknownFields(format, use);
      use.scope.append(ACCESS_LOGS, {
        file: logTarget(target, use),
        format,
        condition: compileClause(clause, use.inputs.variables.environment),
      });
    },
    TransferLog: (use) =>
      use.scope.append(ACCESS_LOGS, {
        file: logTarget(wordsOf(use, 1)[0] ?? '', use),
        format: '',
        condition: undefined,
      }),
  },
};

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

function timeField(key: string, argument: string): LogField {
  if (key === 'msec') return ({ now }) => now;
  const written = argument.replace(/^(?:begin|end):/, '') || '[%d/%b/%Y:%H:%M:%S %z]';
  const format = key === 'sec' ? '%s' : key === 'msec_frac' ? '%L' : written;
  const stepMs = format.includes('%L') ? 1 : 1000;
  const formatted = memoizeNumber(2, (step) => strftime(format, new Date(step * stepMs)));
  return ({ now }) => formatted(Math.floor(now / stepMs));
}

function fieldOf(letter: string, argument: string): LogField | undefined {
  const key = argument.toLowerCase();
  const variable = VARIABLES.get(
    key === 'c' && letter === 'a' ? 'CONN_REMOTE_ADDR' : (LETTER_VARIABLES.get(letter) ?? ''),
  );
  const fields: Record<string, LogField> = {
    '%': () => '%',
    l: () => undefined,
    s: (_, { status }) => status,
    b: (_, { bytes }) => bytes || undefined,
    B: (_, { bytes }) => bytes,
    O: (_, { bytes }) => bytes,
    D: (_, { elapsedMs }) => elapsedMs * 1000,
    T: (_, { elapsedMs }) => Math.floor(elapsedMs * (key === 'us' ? 1000 : key === 'ms' ? 1 : 0.001)),
    u: ({ user }) => user,
    q: ({ query }) => (query === undefined ? '' : `?${query}`),
    v: ({ server }) => server.get(SERVER_NAME).name,
    P: () => process.pid,
    i: ({ headers }) => headers.get(key),
    o: (_, { headers }) => headers.get(key),
    C: ({ headers }) => headers.cookie(argument),
    e: key.startsWith('dispatcher:') ? dispatcherNote(key.slice('dispatcher:'.length)) : ({ env }) => env.get(key),
    t: timeField(key, argument),
  };
  const ofTls = letter === 'x' ? tlsVariable(argument) : undefined;
  return ofTls ? (exchange) => ofTls(exchange) || undefined : (variable ?? fields[letter]);
}

/** As httpd escapes what it logs. */
function escapeField(text: string): string {
  if (!/[^ !#-[\]-~]/.test(text)) return text;
  return text.replace(/[^ !#-[\]-~]/g, (byte) =>
    byte === '"' || byte === '\\' ? `\\${byte}` : `\\x${byte.charCodeAt(0).toString(16).padStart(2, '0')}`,
  );
}

function compileFormat(format: string): (exchange: Exchange, finished: Finished) => string {
  const parts = [...format.matchAll(FORMAT_PART)].map(
    ([text, modifiers = '', argument = '', letter]): LogField | string => {
      if (letter === undefined) return text.replaceAll('\\t', '\t').replaceAll('\\n', ' ');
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

const writersOf = memoizePerObject((server: Scope) =>
  server.get(ACCESS_LOGS).map(({ format, ...log }) => {
    const name = format.toLowerCase();
    return { ...log, line: compileFormat(server.get(FORMATS).get(name) ?? STOCK_FORMATS.get(name) ?? format) };
  }),
);

/** Where `CustomLog` lines go. An undefined file stands for our own log. */
export interface AccessLogSink {
  /** False if lines for it would be thrown away. */
  takes(file: string | undefined): boolean;
  write(file: string | undefined, line: string): void;
}

export function hasAccessLogs(server: Scope, sink: AccessLogSink): boolean {
  for (const { file } of server.get(ACCESS_LOGS)) if (sink.takes(file)) return true;
  return false;
}

export function writeAccessLogs(exchange: Exchange, finished: Finished, sink: AccessLogSink): void {
  exchange.status = finished.status;
  exchange.responseFields = finished.headers.fields;
  let failure: unknown;
  for (const { file, condition, line } of writersOf(exchange.server)) {
    if (!sink.takes(file)) continue;
    let isLogged = true;
    try {
      isLogged = condition?.(exchange) ?? true;
    } catch (error) {
      // A visitor must not be able to keep a request out of the log by making its condition fail.
      failure = error;
    }
    if (isLogged) sink.write(file, line(exchange, finished));
  }
  if (failure) throw failure;
}
