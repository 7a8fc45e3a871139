// The last steps of an answer: compression, and then the headers that the configuration adds.

import { memoize, memoizePerObject } from '../base/memo.ts';
import { chooseCoding, compress } from '../http/compression/compress.ts';
import { Field, fieldValue, indexOfField, preparedField, removeFields, setField } from '../http/field.ts';
import { HeaderList, isHopByHop } from '../http/headers.ts';
import { type Answer, discard, errorReply, NO_BODY, type Reply, withHeaders } from '../http/message.ts';
import type { Scope } from './directives/scope.ts';
import type { Exchange } from './exchange.ts';
import { RESTRICTS_UNCACHEABLE } from './modules/dispatcher.ts';
import { addExpiry } from './modules/output/expires.ts';
import { filterChoice } from './modules/output/filter.ts';
import { ALWAYS_RULES, applyHeaderRules, SUCCESS_RULES } from './modules/output/headers.ts';

/** Makes `Vary` one line, with each name once. */
function mergeVary(server: Scope, fields: Field[], added: readonly string[] | undefined): void {
  const present = fieldValue(fields, 'vary');
  if (!added && !present?.includes(',')) return;
  setField(fields, distinctVaryOf(server)(added ? `${added.join()},${present ?? ''}` : (present ?? '')));
}

function distinctVary(list: string): Field {
  const seen = new Set(['']);
  const names = list.split(',').map((name) => name.trim());
  return preparedField(
    'Vary',
    names.filter((name) => !seen.has(name.toLowerCase()) && seen.add(name.toLowerCase())).join(),
  );
}

/** A site has few such lists, and taking one apart for each answer would cost more than all its header rules. */
const distinctVaryOf = memoizePerObject((_server: Scope) => memoize(64, distinctVary));

/** Whether a rule names a header that only the listener may write. */
const setsFraming = memoizePerObject((scope: Scope) =>
  [...scope.get(ALWAYS_RULES), ...scope.get(SUCCESS_RULES)].some(
    ({ key }) => isHopByHop(key) || key === 'content-length',
  ),
);

const restrictedRules = memoizePerObject((scope: Scope) =>
  scope.get(SUCCESS_RULES).filter(({ key }) => !['cache-control', 'expires', 'surrogate-control'].includes(key)),
);

/** `Expires*`, `Header always` and `Header`, in that order. */
export function applyResponseHeaders(exchange: Exchange, reply: Reply): Reply {
  const { scope, request, cookies } = exchange;
  const { notes } = request;
  const usual = reply.headers.fields.slice();
  const fields = cookies?.map((cookie) => new Field('Set-Cookie', cookie)) ?? [];
  exchange.status = reply.status;
  exchange.responseFields = usual;
  exchange.alwaysFields = fields;
  // `DispatcherRestrictUncacheableContent`: an answer that the farm may not cache keeps the render's own caching
  // headers.
  const isRestricted =
    (notes.outcome === 'none' || notes.isKeptStatus) &&
    notes.farm !== undefined &&
    !notes.isStorable &&
    scope.get(RESTRICTS_UNCACHEABLE);
  if (!isRestricted) addExpiry(exchange, usual);
  applyHeaderRules(scope.get(ALWAYS_RULES), exchange, fields);
  // With a page's `Cache-Control`, a CDN could keep the answer to one visitor's bad range for everybody.
  const isOwn = reply.generated || (reply.status === 416 && reply.body === NO_BODY);
  if (!isOwn) applyHeaderRules(isRestricted ? restrictedRules(scope) : scope.get(SUCCESS_RULES), exchange, usual);
  // A response has one type, whichever table set it.
  if (indexOfField(fields, 'content-type') >= 0) removeFields(usual, 'content-type');
  for (const field of usual) fields.push(field);
  mergeVary(exchange.server, fields, isOwn ? undefined : exchange.vary);
  for (const field of fields) {
    if (field.isValid) continue;
    // Decoded text of the visitor's has reached a header, where it could start another.
    discard(reply.body);
    return errorReply(500);
  }
  const headers = HeaderList.of(fields);
  return withHeaders(reply, setsFraming(scope) ? headers.endToEnd((key) => key !== 'content-length') : headers);
}

/** `DEFLATE`, or `--compress`. */
export function applyCompression(
  exchange: Exchange,
  reply: Reply,
  { compressesAll }: { readonly compressesAll: boolean },
): Answer {
  const chosen = filterChoice(exchange, 'deflate', reply);
  if (!(chosen || compressesAll) || reply.generated || exchange.env.has('no-gzip')) return reply;
  const selection = chosen === 'named' ? 'any' : chosen ? 'most' : 'text';
  const { request } = exchange.first;
  return compress(request, reply, chooseCoding(request, compressesAll ? 'any' : 'gzip'), selection);
}
