// Makes the request that a farm is handed, with a rewritten path escaped as a URL again.

import { escapePath } from '../../http/escape.ts';
import type { Request } from '../../http/message.ts';
import { canonicalize, parseHost } from '../../http/url.ts';
import { type Exchange, type Stop, stop } from '../exchange.ts';
import { decodeBytes } from '../urls.ts';
import { ENCODED_SLASHES, longestUrl } from './core.ts';
import { USES_PROCESSED_URL } from './dispatcher.ts';

const MAX_CARRIED_WORDS = 16;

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
  const spellings = new Map<string, string[]>();
  for (const word of written.split(/[/.]/)) {
    if (!spellings.get(decode(word))?.push(word)) spellings.set(decode(word), [word]);
  }
  // One word may be spelled in two ways. Rules mostly keep the end of a path, so its spellings are used from right to
  // left, and then again from the right.
  const nextSpelling = (word: string): string | undefined => {
    const all = spellings.get(word);
    const last = all?.pop();
    if (last !== undefined) all?.unshift(last);
    return last;
  };
  const escapeRest = (text: string): string => {
    const escaped = escapePath(text, 'latin1');
    return hasEncodedSlash && slashes === 'kept' ? escaped.replace(/%25(2f)/gi, '%$1') : escaped;
  };
  // A rule that adds to a word, as in `$1;.json`, leaves it recognisable by its start or end.
  const carried = [...spellings]
    .flatMap(([word, all]) => (word.length > 1 && all.some((each) => each !== word) ? [word] : []))
    .sort((a, b) => b.length - a.length)
    .slice(0, MAX_CARRIED_WORDS);
  const respellWord = (word: string): string => {
    const known = nextSpelling(word);
    if (known !== undefined) return known;
    const part = carried.find((each) => word.includes(each));
    return part === undefined ? escapeRest(word) : word.split(part).map(escapeRest).join(nextSpelling(part));
  };
  const whole = firstUri.slice(1);
  const parts = whole !== '' && decode(written) === firstUri ? uri.split(whole) : [uri];
  if (parts.length > 1) return parts.map(escapeRest).join(written.slice(1));
  const pieces = uri.split(/([/.])/).reverse();
  return pieces
    .map((piece) => (/^[/.]?$/.test(piece) ? piece : respellWord(piece)))
    .reverse()
    .join('');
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
  // The fields are in `toRequest`'s order. A spread would give V8 a second hidden class, and slow the farm's code.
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
