import { detach, Memo } from '../base/memo.ts';
import type { Reply } from '../http/message.ts';
import type { Exchange, Probe, Way } from './exchange.ts';

// A virtual host's rules cost several times as much as a hit. So what they made of a URL is kept, together with each
// question that they asked about the visitor; another request to which all have the same answers gets the same
// result. What depended on the time, a map or a file is kept for the current second only.

const WAYS_PER_URL = 4;
/** A result that holds more of a visitor's text than this is not kept. */
const MOST_KEPT_CHARACTERS = 512;

const ways = new Memo<readonly Way[]>(2048);

interface Output {
  readonly source: Reply;
  readonly probes: readonly Probe[];
  readonly reply: Reply;
}

/** Dropped each second: they may hold the time, and they hold bodies that the memory tier may have let go. */
let outputs = new Map<Way, Output>();
let outputsSecond = 0;

const secondOf = ({ now }: Exchange): number => Math.floor(now / 1000);

function stillHold(probes: readonly Probe[], exchange: Exchange): boolean {
  for (const { read, result } of probes) if (read(exchange) !== result) return false;
  return true;
}

function fits(way: Way, exchange: Exchange): boolean {
  const { method, host, scheme, protocol, peer } = exchange.request;
  if (way.server !== exchange.server || (way.second !== undefined && way.second !== secondOf(exchange))) return false;
  if (way.method !== method || way.host !== host || way.scheme !== scheme || way.protocol !== protocol) return false;
  return way.localAddress === peer.localAddress && stillHold(way.probes, exchange);
}

/** Gives the request an earlier one's result, and returns true; or starts to note the questions asked about it. */
export function replay(exchange: Exchange): boolean {
  if (exchange.cause.kind !== 'visitor' || exchange.steps) return false;
  for (const way of ways.get(exchange.request.rawTarget) ?? []) {
    if (!fits(way, exchange)) continue;
    exchange.way = way;
    exchange.uri = way.uri;
    exchange.query = way.query;
    exchange.filename = way.filename;
    exchange.root = way.root;
    exchange.scope = way.scope;
    exchange.env = way.env;
    exchange.vary = way.vary;
    exchange.rewritingEnded = way.rewritingEnded;
    exchange.captures = way.captures;
    return true;
  }
  exchange.probes = [];
  return false;
}

/** Keeps the result of a request that has got as far as its handler. */
export function remember(exchange: Exchange): void {
  const { probes, request, server, scope, root, vary } = exchange;
  exchange.probes = undefined;
  if (!probes || exchange.cookies || exchange.forcedType || exchange.forcedHandler) return;
  let size = 0;
  const own = (text: string): string => {
    size += text.length;
    return detach(text);
  };
  const way: Way = {
    server,
    method: own(request.method),
    host: request.host,
    scheme: request.scheme,
    protocol: request.protocol,
    localAddress: request.peer.localAddress,
    second: exchange.isPerishable ? secondOf(exchange) : undefined,
    probes: probes.map((probe) => (typeof probe.result === 'string' ? { ...probe, result: own(probe.result) } : probe)),
    uri: own(exchange.uri),
    query: exchange.query && own(exchange.query),
    filename: own(exchange.filename),
    root,
    scope,
    env: new Map([...exchange.env].map(([key, value]) => [key, own(value)])),
    vary,
    captures: exchange.captures.map((group) => group && own(group)),
    rewritingEnded: exchange.rewritingEnded,
    url: undefined,
  };
  if (size > MOST_KEPT_CHARACTERS) return;
  exchange.way = way;
  ways.set(detach(request.rawTarget), [way, ...(ways.get(request.rawTarget) ?? []).slice(0, WAYS_PER_URL - 1)]);
}

/** `finish`, unless it has just been done to this very reply for a request like this one. */
export function finishOnce(
  exchange: Exchange,
  source: Reply,
  finish: (exchange: Exchange, reply: Reply) => Reply,
): Reply {
  const { way } = exchange;
  if (!way || !source.wire) return finish(exchange, source);
  if (outputsSecond !== secondOf(exchange) || outputs.size >= 4096) outputs = new Map();
  outputsSecond = secondOf(exchange);
  const known = outputs.get(way);
  if (known?.source === source && stillHold(known.probes, exchange)) return known.reply;
  exchange.probes = [];
  const { status, headers, body } = finish(exchange, source);
  const reply = { status, headers, body, wire: { start: '', second: 0 } };
  if (exchange.probes) outputs.set(way, { source, probes: exchange.probes, reply });
  exchange.probes = undefined;
  return reply;
}
