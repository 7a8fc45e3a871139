import { whenReady } from '../base/promises.ts';
import type { DispatcherConfig } from '../config/any/model.ts';
import { CONDITIONS } from '../http/conditional.ts';
import { isFieldValue } from '../http/headers.ts';
import { Journal } from '../http/journal.ts';
import type { Request } from '../http/message.ts';
import { resolveSegments } from '../http/url.ts';
import { type Cause, Exchange, type ProxyTarget, type Stop, stop } from './exchange.ts';
import { applyAlias, findRedirect } from './modules/alias.ts';
import { checkClosed } from './modules/authz.ts';
import { BODY_LIMIT, checkHead, checkTrace, DISPATCHER_HANDLER, ENCODED_SLASHES } from './modules/core.ts';
import { CONFIG, DECLINES_ROOT, requestForFarm, urlOf } from './modules/dispatcher.ts';
import { setVariables } from './modules/env.ts';
import { applyHeaderRules, EARLY_REQUEST_RULES, type HeaderRule, REQUEST_RULES } from './modules/headers.ts';
import { passToProxy } from './modules/proxy.ts';
import { findClient } from './modules/remoteip.ts';
import { rewriteInSection, rewriteUrl } from './modules/rewrite.ts';
import { setVariablesIf } from './modules/setenvif.ts';
import { findIndex } from './modules/static-files.ts';
import { authorize } from './readings.ts';
import { remember, replay } from './replay.ts';
import type { Scope } from './scope.ts';
import { walkAll, walkLocations, walkProxied } from './sections.ts';
import { handlerOf } from './server-variables.ts';
import { DOCUMENT_ROOT, decodeBytes } from './urls.ts';

/** httpd's LimitInternalRecursion. */
export const MAX_DEPTH = 10;

export type Destination =
  | Stop
  | ProxyTarget
  | { readonly kind: 'farm'; readonly config: DispatcherConfig; readonly request: Request }
  | { readonly kind: 'file' | 'trace' };

/** Where a request ends up, and its record then: an internal redirect starts a new one. */
export interface Routed {
  readonly exchange: Exchange;
  readonly destination: Destination;
}

export function begin(request: Request, server: Scope, cause: Cause, now: number): Exchange {
  const { path, hasEncodedSlash } = request.url;
  const keepsSlashes = server.get(ENCODED_SLASHES) !== 'decoded';
  const decoded = decodeBytes(path, keepsSlashes);
  return new Exchange(
    request,
    server,
    hasEncodedSlash && !keepsSlashes ? (resolveSegments(decoded) ?? '/') : decoded,
    cause,
    now,
  );
}

/** A GET of our own on behalf of a visitor, for the whole and unencoded body. It can never be a flush. */
export function innerRequest({ request, headers }: Exchange, url: Request['url']): Request {
  const kept = headers.filter(
    (key) => !CONDITIONS.has(key) && !/^(?:cq-|content-|accept-encoding$|x-dispatcher-info$)/.test(key),
  );
  return {
    ...request,
    method: 'GET',
    rawTarget: url.target,
    url,
    headers: kept,
    body: undefined,
    purpose: 'visit',
    journal: new Journal(),
  };
}

function changeRequestHeaders(exchange: Exchange, rules: readonly HeaderRule[]): Stop | undefined {
  const before = exchange.headers;
  applyHeaderRules(rules, exchange, before, (headers) => {
    exchange.headers = headers;
  });
  if (rules.length === 0) return undefined;
  // A visitor's `Connection` must not take away what a rule has set.
  const headers = exchange.headers.protect(rules.map(({ key }) => key));
  exchange.headers = headers;
  if (headers === before) return undefined;
  const keepsFraming = headers.get('content-length') === before.get('content-length');
  return keepsFraming && headers.flat.every(isFieldValue) ? undefined : stop(400);
}

function arrive(exchange: Exchange): Stop | undefined {
  const { request, server, cause } = exchange;
  if (request.url.hasEncodedSlash && server.get(ENCODED_SLASHES) === 'refused') return stop(404);
  if (cause.kind !== 'visitor') return undefined;
  findClient(exchange);
  return checkHead(exchange) ?? changeRequestHeaders(exchange, server.get(EARLY_REQUEST_RULES));
}

/** Maps the path to a file, a redirect or another server. */
function translate(exchange: Exchange): Stop | ProxyTarget | undefined {
  const rewritten = rewriteUrl(exchange);
  if (typeof rewritten === 'object') return rewritten;
  // A rewrite may have made dot segments, and the sections must see the path that the farm will.
  const uri = resolveSegments(exchange.uri);
  if (uri === undefined) return stop(400);
  exchange.uri = uri;
  const elsewhere = rewritten ? undefined : (passToProxy(exchange) ?? findRedirect(exchange, 'server'));
  if (elsewhere) return elsewhere;
  if (rewritten || !applyAlias(exchange)) {
    const root = exchange.server.get(DOCUMENT_ROOT).replace(/\/$/, '');
    const path = rewritten ? exchange.filename : uri;
    exchange.root = root || '/';
    // Unlike httpd, a rewrite never names a file elsewhere.
    exchange.filename = rewritten && path.startsWith(`${root}/`) ? path : root + path;
  }
  const filename = resolveSegments(exchange.filename);
  if (!filename || !`${filename}/`.startsWith(exchange.root.replace(/\/?$/, '/'))) return stop(403);
  exchange.filename = filename;
  return undefined;
}

function redirectInternally(exchange: Exchange, uri: string): Routed | Promise<Routed> {
  const url = exchange.depth < MAX_DEPTH ? urlOf(exchange, uri) : stop(500);
  if ('kind' in url) return { exchange, destination: url };
  const request = { ...exchange.request, url, headers: exchange.headers };
  const { cause } = exchange;
  return route(
    begin(
      request,
      exchange.server,
      cause.kind === 'visitor' ? { kind: 'redirect', outer: exchange } : { ...cause, outer: exchange },
      exchange.now,
    ),
  );
}

/** What happens once access is granted, short of the handler. A string is the path with which to start over. */
function settle(exchange: Exchange, proxied: ProxyTarget | undefined): Stop | ProxyTarget | string | undefined {
  const elsewhere = proxied ?? rewriteInSection(exchange) ?? findRedirect(exchange, 'section');
  setVariables(exchange);
  if (elsewhere !== undefined) return elsewhere;
  const handler = handlerOf(exchange);
  const isDeclined = handler === DISPATCHER_HANDLER && exchange.uri === '/' && exchange.scope.get(DECLINES_ROOT);
  return handler === '' || isDeclined ? findIndex(exchange, isDeclined) : undefined;
}

function handOver(exchange: Exchange, proxied: ProxyTarget | undefined): Destination {
  const { scope, request, cause } = exchange;
  const limit = scope.get(BODY_LIMIT);
  if (limit > 0 && Number(exchange.headers.get('content-length')) > limit) return stop(413);
  const early =
    (cause.kind === 'include' ? undefined : changeRequestHeaders(exchange, scope.get(REQUEST_RULES))) ?? proxied;
  if (early) return early;
  if (request.method === 'TRACE') return { kind: 'trace' };
  const handler = handlerOf(exchange);
  if (handler !== DISPATCHER_HANDLER) return handler === '' ? { kind: 'file' } : stop(404);
  const config = scope.get(CONFIG);
  const forFarm = requestForFarm(exchange);
  if (!config) {
    exchange.steps?.push({ kind: 'handler', text: 'no DispatcherConfig applies here', place: undefined });
    return stop(500);
  }
  return 'kind' in forFarm ? forFarm : { kind: 'farm', config, request: forFarm };
}

/** The path of a request through httpd's phases, up to its handler. It fetches nothing, so `explain` runs it too. */
export function route(exchange: Exchange): Routed | Promise<Routed> {
  const refusal = arrive(exchange);
  if (refusal) return { exchange, destination: refusal };
  if (replay(exchange)) return { exchange, destination: handOver(exchange, undefined) };
  if (exchange.cause.kind !== 'include') setVariablesIf(exchange, 'server');
  walkLocations(exchange);
  const translated = checkClosed(exchange) ?? translate(exchange);
  if (translated?.kind === 'stop') return { exchange, destination: translated };
  if (translated) walkProxied(exchange, translated.written);
  else walkAll(exchange);
  setVariablesIf(exchange, 'section');
  return whenReady(checkTrace(exchange) ?? authorize(exchange, translated), (denial) => {
    const settled = denial ?? settle(exchange, translated);
    if (typeof settled === 'string') return redirectInternally(exchange, settled);
    if (settled?.kind === 'stop') return { exchange, destination: settled };
    if (!settled) remember(exchange);
    return { exchange, destination: handOver(exchange, settled) };
  });
}
