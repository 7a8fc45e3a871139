// The `Dispatcher*` directives of Adobe's module, and the request that a farm is handed.

import type { Level } from '../../base/notify.ts';
import type { DispatcherConfig } from '../../config/any/model.ts';
import { escapePath } from '../../http/escape.ts';
import type { Request } from '../../http/message.ts';
import { canonicalize, parseHost } from '../../http/url.ts';
import {
  choice,
  DirectiveError,
  type Module,
  onlyWord,
  onOff,
  pathOf,
  readPem,
  single,
  wholeNumber,
} from '../directives/module.ts';
import { type Scope, setting } from '../directives/scope.ts';
import { type Exchange, type Stop, stop } from '../exchange.ts';
import { decodeBytes } from '../urls.ts';
import { ENCODED_SLASHES, longestUrl, MODULE_LOG_LEVEL, TRACES_REWRITES } from './core.ts';
import { logTarget } from './log-config.ts';

export const CONFIG = setting<DispatcherConfig | undefined>(undefined);
export const PASSES_ERROR = setting<(status: number) => boolean>(() => false);
export const DECLINES_ROOT = setting(false);
export const RESTRICTS_UNCACHEABLE = setting(false);
const USES_PROCESSED_URL = setting(false);
const USES_FORWARDED_HOST = setting(false);
const KEEP_ALIVE_SECONDS = setting<number | undefined>(undefined);
const LOG = setting<string | undefined>(undefined);
const LOG_LEVEL = setting<Level | undefined>(undefined);
const AUTHORITIES = setting<string | undefined>(undefined);
const CLIENT_CERTIFICATE = setting<string | undefined>(undefined);
const CHECKS_NAME = setting(true);

const MAX_CARRIED_WORDS = 16;

/** `0`, `1`, or ranges such as `400-404,501`. */
function readPassError(word: string): (status: number) => boolean {
  if (/^(?:0|1|on|off)$/i.test(word)) return (status) => status >= 400 && /1|on/i.test(word);
  if (!/^\d{3}(?:-\d{3})?(?:,\d{3}(?:-\d{3})?)*$/.test(word))
    throw new DirectiveError(`"${word}" is not 0, 1 or a list such as 400-404,501`);
  const ranges = word.split(',').map((range) => range.split('-').map(Number));
  return (status) => status >= 400 && ranges.some(([low = 0, high = low]) => status >= low && status <= high);
}

export const dispatcher: Module = {
  directives: {
    DispatcherConfig: (use) => use.scope.set(CONFIG, use.inputs.dispatchers.get(pathOf(onlyWord(use), use))),
    DispatcherUseProcessedURL: onOff(USES_PROCESSED_URL),
    DispatcherPassError: single(PASSES_ERROR, readPassError),
    DispatcherDeclineRoot: onOff(DECLINES_ROOT),
    // The visitor's escapes always reach the render as they came.
    DispatcherNoCanonURL: onOff(setting(false)),
    DispatcherUseForwardedHost: onOff(USES_FORWARDED_HOST),
    DispatcherRestrictUncacheableContent: onOff(RESTRICTS_UNCACHEABLE),
    DispatcherKeepAliveTimeout: single(KEEP_ALIVE_SECONDS, wholeNumber),
    DispatcherLog: single(LOG, logTarget),
    DispatcherLogLevel: single(LOG_LEVEL, (word) =>
      choice<Level>(word, {
        error: 'error',
        warn: 'warn',
        info: 'info',
        debug: 'debug',
        trace: 'trace',
        0: 'error',
        1: 'warn',
        2: 'info',
        3: 'debug',
        4: 'trace',
      }),
    ),
    DispatcherCACertificateFile: single(AUTHORITIES, readPem),
    DispatcherCertificateFile: single(CLIENT_CERTIFICATE, readPem),
    DispatcherCheckPeerCN: onOff(CHECKS_NAME),
  },
};

export interface ModuleOptions {
  readonly keepAliveSeconds: number | undefined;
  readonly logFile: string | undefined;
  readonly logLevel: Level | undefined;
  readonly tracesRewrites: boolean;
  readonly renderTls: {
    readonly ca?: string;
    readonly cert?: string;
    readonly key?: string;
    readonly checkName: boolean;
  };
}

export function moduleOptions(scope: Scope): ModuleOptions {
  const own = scope.get(CLIENT_CERTIFICATE) || undefined;
  // Authorities that could not be read must not mean the system's: then none is trusted.
  const ca = scope.get(AUTHORITIES)?.replace(/^$/, 'none');
  return {
    keepAliveSeconds: scope.get(KEEP_ALIVE_SECONDS),
    logFile: scope.get(LOG),
    logLevel: scope.get(LOG_LEVEL) ?? scope.get(MODULE_LOG_LEVEL),
    tracesRewrites: scope.get(TRACES_REWRITES),
    renderTls: { ca, cert: own, key: own, checkName: scope.get(CHECKS_NAME) },
  };
}

/** `DispatcherUseForwardedHost`. */
export function withForwardedHost(scope: Scope, request: Request): Request {
  const forwarded = scope.get(USES_FORWARDED_HOST)
    ? request.headers.get('x-forwarded-host')?.split(',')[0]?.trim()
    : undefined;
  const host = forwarded ? parseHost(forwarded) : undefined;
  return !host || 'problem' in host
    ? request
    : { ...request, host, headers: request.headers.set('Host', host.authority) };
}

/**
 * Escapes a rewritten path. What the rule has carried over from the visitor's path is spelled as it came: `%2B` and `+`,
 * or `%3B` and `;`, mean different things to AEM.
 */
function respell({ request, firstUri, server }: Exchange, uri: string): string {
  const { path, hasEncodedSlash } = request.url;
  const slashes = server.get(ENCODED_SLASHES);
  if (!path.includes('%')) return escapePath(uri, 'latin1');
  const written = hasEncodedSlash && slashes === 'decoded' ? path.replace(/%2f/gi, '/') : path;
  const decode = (text: string): string => decodeBytes(text, true);
  const spellings = new Map(written.split(/[/.]/).map((word) => [decode(word), word]));
  const escapeRest = (text: string): string => {
    const escaped = escapePath(text, 'latin1');
    return hasEncodedSlash && slashes === 'kept' ? escaped.replace(/%25(2f)/gi, '%$1') : escaped;
  };
  // A rule that adds to a word, as in `$1;.json`, leaves it recognisable by its start or end.
  const carried = [...spellings.keys()]
    .filter((word) => word !== spellings.get(word))
    .sort((a, b) => b.length - a.length)
    .slice(0, MAX_CARRIED_WORDS);
  const respellWord = (word: string): string => {
    const known = spellings.get(word);
    const part = known === undefined ? carried.find((each) => each.length > 1 && word.includes(each)) : undefined;
    return (
      known ?? (part === undefined ? escapeRest(word) : word.split(part).map(escapeRest).join(spellings.get(part)))
    );
  };
  const whole = firstUri.slice(1);
  const parts = whole !== '' && decode(written) === firstUri ? uri.split(whole) : [uri];
  return parts.length > 1 ? parts.map(escapeRest).join(written.slice(1)) : uri.replace(/[^/.]+/g, respellWord);
}

/** A decoded path and a query as a URL again. It is held to the same rules as a visitor's. */
export function canonicalUrlOf(exchange: Exchange, uri: string): Request['url'] | Stop {
  const { query } = exchange;
  const path = respell(exchange, uri);
  const url = canonicalize(
    query === undefined ? path : `${path}?${query.replaceAll('#', '%23')}`,
    longestUrl(exchange),
  );
  return 'problem' in url ? stop(url.status) : url;
}

/** The request as the farm gets it. */
export function requestForFarm(exchange: Exchange): Request | Stop {
  const { request, headers, scope, client } = exchange;
  const isUnchanged = exchange.uri === exchange.firstUri && exchange.query === request.url.query;
  const url = isUnchanged || !scope.get(USES_PROCESSED_URL) ? request.url : canonicalUrlOf(exchange, exchange.uri);
  if ('kind' in url) return url;
  const authority = headers.get('host') ?? '';
  const host = authority === request.host.authority ? request.host : parseHost(authority);
  if ('problem' in host) return stop(400);
  // The render is told of the client that mod_remoteip found, whose entry has left X-Forwarded-For.
  const peer = client === request.client ? request.peer : { ...request.peer, address: client };
  const { method, protocol, rawTarget, scheme, body, purpose, notes } = request;
  // Spelled out, in the order of `toRequest`: a spread would give the farm's code a second shape of object to tell apart.
  return {
    method,
    protocol,
    rawTarget,
    url,
    host,
    scheme,
    headers,
    body,
    client: request.client,
    peer,
    purpose,
    notes,
  };
}
