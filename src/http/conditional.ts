// Conditional and range requests, by RFC 9110.

import parseRange from 'range-parser';
import { parseHttpDate } from './date.ts';
import { HeaderList } from './headers.ts';
import { type Body, bodyLength, discard, NO_BODY, type Reply, type Request, streamFrom } from './message.ts';

/** The headers that make an answer depend on what the visitor already has. */
export const CONDITIONS: ReadonlySet<string> = new Set([
  'range',
  'if-range',
  'if-match',
  'if-none-match',
  'if-modified-since',
  'if-unmodified-since',
]);

export function isConditional(headers: HeaderList): boolean {
  for (const { key } of headers.fields) if (key === 'range' || (key[0] === 'i' && CONDITIONS.has(key))) return true;
  return false;
}

function listsEtag(list: string, etag: string | undefined, comparison: 'weak' | 'strong'): boolean {
  if (list === '*') return true;
  if (etag === undefined || (comparison === 'strong' && etag.startsWith('W/'))) return false;
  const opaque = (tag: string): string => (comparison === 'weak' ? tag.replace(/^W\//, '') : tag);
  return (list.match(/(?:W\/)?"[^"]*"|[^\s,]+/g) ?? []).some((tag) => opaque(tag) === opaque(etag));
}

/** In the order of RFC 9110, 13.2.2. A date that cannot be read compares as false, so its condition is ignored. */
export function failedCondition(asked: HeaderList, held: HeaderList): 304 | 412 | undefined {
  const modified = parseHttpDate(held.get('last-modified'));
  const ifMatch = asked.get('if-match');
  if (ifMatch !== undefined) {
    if (!listsEtag(ifMatch, held.get('etag'), 'strong')) return 412;
  } else if (modified > parseHttpDate(asked.get('if-unmodified-since'))) return 412;
  const ifNoneMatch = asked.get('if-none-match');
  if (ifNoneMatch !== undefined) return listsEtag(ifNoneMatch, held.get('etag'), 'weak') ? 304 : undefined;
  return modified <= parseHttpDate(asked.get('if-modified-since')) ? 304 : undefined;
}

export interface Span {
  readonly start: number;
  readonly length: number;
}

/** Undefined means the whole body. Several ranges get that too, which RFC 9110 permits and which cannot be abused. */
export function wantedSpan(asked: HeaderList, held: HeaderList, size: number): Span | 'unsatisfiable' | undefined {
  const range = asked.get('range');
  if (range === undefined || !/^bytes=(?:[ \t,]*(?:\d+-\d*|-\d+)(?![\d-]))+$/i.test(range)) return undefined;
  const ifRange = asked.get('if-range');
  const unchanged =
    ifRange === held.get('last-modified') || (ifRange === held.get('etag') && !ifRange?.startsWith('W/'));
  if (ifRange !== undefined && !unchanged) return undefined;
  // A suffix longer than the body means all of it, which range-parser would refuse.
  const clamped = range.replace(/(?<!\d)-(\d+)/g, (_, count: string) => `-${Math.min(Number(count), size)}`);
  const ranges = parseRange(size, clamped, { combine: true });
  if (ranges === -1) return 'unsatisfiable';
  const only = ranges !== -2 && ranges.length === 1 ? ranges[0] : undefined;
  return only && { start: only.start, length: only.end - only.start + 1 };
}

async function* bytesWithin(source: AsyncIterable<Buffer>, { start, length }: Span): AsyncGenerator<Buffer> {
  let position = 0;
  for await (const chunk of source) {
    const part = chunk.subarray(Math.max(0, start - position), start + length - position);
    position += chunk.length;
    if (part.length > 0) yield part;
    if (position >= start + length) return;
  }
}

function slice(body: Body, span: Span): Body | undefined {
  const { start, length } = span;
  if (body.kind === 'bytes') return { kind: 'bytes', bytes: body.bytes.subarray(start, start + length) };
  if (body.kind === 'file') return { kind: 'file', file: body.file, start: body.start + start, length };
  if (body.kind === 'omitted') return undefined;
  return { kind: 'stream', stream: streamFrom(bytesWithin(body.stream, span), () => body.stream.destroy()), length };
}

export function partialReply(headers: HeaderList, span: Span, size: number, body: Body): Reply {
  const range = `bytes ${span.start}-${span.start + span.length - 1}/${size}`;
  return { status: 206, headers: headers.set('Content-Range', range), body };
}

/**
 * Turns a whole 200 into the 206, 304, 412 or 416 that the request calls for. An ambiguous `Last-Modified` is not used
 * as a validator.
 */
export function applyConditions(
  request: Pick<Request, 'method' | 'headers'>,
  reply: Reply,
  hasAmbiguousDate = false,
): Reply {
  if (reply.status !== 200 || !isConditional(request.headers)) return reply;
  const validators = hasAmbiguousDate ? reply.headers.without('last-modified') : reply.headers;
  const isRead = request.method === 'GET' || request.method === 'HEAD';
  const found = failedCondition(isRead ? request.headers : request.headers.without('if-modified-since'), validators);
  const failed = found && (isRead ? found : 412);
  if (failed) {
    discard(reply.body);
    // A 304 keeps its type until it is written, since later steps add headers by type.
    return { status: failed, headers: failed === 304 ? reply.headers : HeaderList.EMPTY, body: NO_BODY };
  }
  const size = bodyLength(reply.body);
  if (request.method !== 'GET' || size === undefined) return reply;
  const span = wantedSpan(request.headers, validators, size);
  if (span === 'unsatisfiable') {
    discard(reply.body);
    return { status: 416, headers: new HeaderList(['Content-Range', `bytes */${size}`]), body: NO_BODY };
  }
  const part = span && slice(reply.body, span);
  return part ? partialReply(reply.headers, span, size, part) : reply;
}
