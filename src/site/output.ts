import { whenReady } from '../base/promises.ts';
import { chooseCoding, compress } from '../http/compress.ts';
import { HeaderList, isFieldValue } from '../http/headers.ts';
import { type Answer, discard, errorReply, type Reply, withHeaders } from '../http/message.ts';
import type { Exchange } from './exchange.ts';
import { RESTRICTS_UNCACHEABLE } from './modules/dispatcher.ts';
import { addExpiry } from './modules/expires.ts';
import { ALWAYS_RULES, applyHeaderRules, SUCCESS_RULES } from './modules/headers.ts';
import { hasFilter } from './modules/mime.ts';
import { finishOnce } from './replay.ts';

/** `Vary` as one line, each name once. */
function withVary(headers: HeaderList, added: readonly string[] | undefined): HeaderList {
  if (
    !added &&
    headers.keys.indexOf('vary') === headers.keys.lastIndexOf('vary') &&
    !headers.get('vary')?.includes(',')
  )
    return headers;
  const names = [...(added ?? []), ...headers.all('vary').flatMap((line) => line.split(','))].map((name) =>
    name.trim(),
  );
  const seen = new Set(['']);
  const distinct = names.filter((name) => !seen.has(name.toLowerCase()) && seen.add(name.toLowerCase()));
  return headers.set('Vary', distinct.join(','));
}

function applyHeaders(exchange: Exchange, reply: Reply): Reply {
  const { scope, request } = exchange;
  const { journal } = request;
  exchange.status = reply.status;
  const isUncached = journal.farm !== undefined && journal.outcome === 'none';
  let usual = isUncached && scope.get(RESTRICTS_UNCACHEABLE) ? reply.headers : addExpiry(exchange, reply.headers);
  let always = exchange.cookies
    ? new HeaderList(exchange.cookies.flatMap((cookie) => ['Set-Cookie', cookie]))
    : HeaderList.EMPTY;
  exchange.responseHeader = (key) => usual.get(key) ?? always.get(key);
  applyHeaderRules(scope.get(ALWAYS_RULES), exchange, always, (changed) => {
    always = changed;
  });
  if (!reply.generated) {
    applyHeaderRules(scope.get(SUCCESS_RULES), exchange, usual, (changed) => {
      usual = changed;
    });
  }
  // A response has one type, whichever table set it.
  const merged = always.concat(always.has('content-type') ? usual.without('content-type') : usual);
  const headers = withVary(merged, reply.generated ? undefined : exchange.vary).endToEnd(
    (key) => key !== 'content-length',
  );
  if (headers.flat.every(isFieldValue)) return withHeaders(reply, headers);
  // Decoded text of the visitor's has reached a header, where it could start another.
  discard(reply.body);
  return errorReply(500);
}

/** What httpd's output filters do, in their order: compression, expiry, headers. */
export function finishReply(exchange: Exchange, reply: Reply, compressesAll: boolean): Answer {
  const isChosen = compressesAll || hasFilter(exchange, 'deflate', reply.headers);
  if (!isChosen || reply.generated || exchange.env.has('no-gzip')) return finishOnce(exchange, reply, applyHeaders);
  const { request } = exchange.first;
  return whenReady(compress(request, reply, chooseCoding(request, compressesAll ? 'any' : 'gzip')), (coded) =>
    finishOnce(exchange, coded, applyHeaders),
  );
}
