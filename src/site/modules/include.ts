import { posix } from 'node:path';
import { whenReady } from '../../base/promises.ts';
import {
  type Answer,
  type Body,
  bodyStream,
  type DerivedKey,
  discard,
  type Reply,
  readUpTo,
  streamFrom,
} from '../../http/message.ts';
import type { Exchange } from '../exchange.ts';
import { escapeUri } from '../urls.ts';
import { ALLOWS_INCLUDES } from './core.ts';
import { hasFilter } from './mime.ts';

const MAX_PAGE_BYTES = 16 * 1024 * 1024;
const FAILURE = Buffer.from('[an error occurred while processing this directive]');
const ENTITIES: Readonly<Record<string, string>> = { amp: '&', lt: '<', gt: '>', quot: '"' };

/** Bytes to send as they are, or the URL of a page to include. */
type Piece = Buffer | string;

/** Undefined if the page has no directive. Only `include virtual` is carried out. */
function scan(bytes: Buffer): Piece[] | undefined {
  const pieces: Piece[] = [];
  let at = 0;
  for (let start = bytes.indexOf('<!--#'); start >= 0; start = bytes.indexOf('<!--#', at)) {
    const end = bytes.indexOf('-->', start);
    if (end < 0) break;
    pieces.push(bytes.subarray(at, start));
    const directive = bytes.toString('latin1', start + 5, end);
    const attributes =
      /^include\s/i.test(directive) && directive.length < 16_384
        ? [...directive.slice(8).matchAll(/\b(\w+)\s*=\s*(?:"([^"]*)"|'([^']*)'|(\S+))/g)]
        : [];
    if (attributes.length === 0) pieces.push(FAILURE);
    for (const [, name, double, single, bare] of attributes) {
      const url = (double ?? single ?? bare ?? '').replace(
        /&(amp|lt|gt|quot);/g,
        (all, entity: string) => ENTITIES[entity] ?? all,
      );
      pieces.push(name?.toLowerCase() === 'virtual' ? url : FAILURE);
    }
    at = end + 3;
  }
  return at === 0 ? undefined : [...pieces, bytes.subarray(at)];
}

interface Scanned {
  readonly pieces: Piece[] | undefined;
  /** To send if there are no pieces. */
  readonly body: Body;
}

const SCAN: DerivedKey<{ readonly pieces: Piece[] | undefined }> = { name: 'includes' };

/** A cached page is scanned once. */
function scanBody(body: Body): Scanned | Promise<Scanned> {
  const version = 'version' in body ? body.version : undefined;
  const known = version?.derived(SCAN);
  if (known) {
    if (known.pieces) discard(body);
    return { pieces: known.pieces, body };
  }
  const reading = body.kind === 'bytes' ? body.bytes : readUpTo(bodyStream(body), MAX_PAGE_BYTES);
  return whenReady(reading, (bytes): Scanned => {
    if (!bytes) throw new Error('a page that is marked for includes is over the limit of 16 MiB');
    const pieces = scan(bytes);
    version?.keep(SCAN, { pieces }, pieces && body.kind !== 'bytes' ? bytes.length : 0);
    return { pieces, body: body.kind === 'bytes' ? body : { kind: 'bytes', bytes } };
  });
}

export function isMarkedForIncludes(exchange: Exchange, { status, headers }: Reply): boolean {
  if (status === 101) return false;
  // Bytes that look like a directive can be planted in any upload.
  const isText = /^text\/(?!event-stream)|json|xml|javascript/i.test(headers.get('content-type') ?? '');
  return isText && exchange.scope.get(ALLOWS_INCLUDES) && hasFilter(exchange, 'includes', headers);
}

/** Fetches an included URL as an inner request. Undefined if that is refused. */
export type Include = (target: string) => Answer | undefined;

async function* assemble(exchange: Exchange, pieces: readonly Piece[], include: Include): AsyncGenerator<Buffer> {
  for (const piece of pieces) {
    if (typeof piece !== 'string') {
      yield piece;
      continue;
    }
    const folder = escapeUri(posix.dirname(`${exchange.uri}x`)).replace(/\/?$/, '/');
    const reply = await include((piece.startsWith('/') ? piece : folder + piece).replaceAll(' ', '%20'));
    if (reply?.status === 200 && !reply.headers.has('content-encoding')) yield* bodyStream(reply.body);
    else {
      if (reply) discard(reply.body);
      yield FAILURE;
    }
  }
}

/** Carries out a page's includes. Such a page has no validators: its parts change on their own. */
export function expandIncludes(exchange: Exchange, reply: Reply, include: Include): Answer {
  const { status } = reply;
  const headers = reply.headers.without('etag', 'last-modified', 'accept-ranges');
  if (reply.body.kind === 'omitted') return { status, headers, body: { kind: 'omitted', length: undefined } };
  return whenReady(scanBody(reply.body), ({ pieces, body }): Reply => {
    if (!pieces) return { status, headers: reply.headers, body };
    const release = (): void => {
      // Only the visitor's own page ends all the parts: a part that has been sent is destroyed too.
      if (exchange.cause.kind !== 'include') for (const part of exchange.first.openBodies ?? []) discard(part);
    };
    const stream = streamFrom(assemble(exchange, pieces, include), release);
    return { status, headers, body: { kind: 'stream', stream, length: undefined } };
  });
}
