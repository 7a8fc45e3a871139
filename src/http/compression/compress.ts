// Decides whether a reply is compressed, and sets its headers to match.

import Negotiator from 'negotiator';
import { memoize } from '../../base/memo.ts';
import { whenReady } from '../../base/promises.ts';
import { Field, preparedField, removeFields } from '../field.ts';
import { HeaderList, listMembers } from '../headers.ts';
import type { Coding } from '../message.ts';
import {
  type Answer,
  type Body,
  bodyLength,
  discard,
  type Reply,
  type Request,
  statusHasBody,
  type Version,
  withHeaders,
} from '../message.ts';
import { mapReply, type StagedHandler } from '../stages.ts';
import { encodeStream, encodeWhole } from './encode.ts';

/** A body under this size is not compressed, since it fits one packet either way. */
const MIN_BYTES = 256;
/** A larger cached file is compressed to the disk, so that a slow visitor does not keep all of it in memory. */
const MAX_IN_MEMORY_BYTES = 2 * 1024 * 1024;
/** A larger cached file goes out as it is: its first visitors would wait too long for the compression. */
const MAX_CACHED_BYTES = 32 * 1024 * 1024;
const TEXTUAL =
  /^(?:text\/(?!event-stream)|application\/(?:(?:x-)?javascript|json|xml|wasm)\b|[\w.-]+\/[\w.-]+\+(?:json|xml)\b|font\/[ot]tf\b)/i;

/** What is compressed already, or must reach the visitor as it comes. */
const INCOMPRESSIBLE =
  /^(?:image\/(?!svg|bmp|x-icon|vnd\.microsoft\.icon)|video\/|audio\/|font\/woff|text\/event-stream|application\/(?:.*zip|pdf|octet-stream|.*woff|.*compressed|vnd\.openxml)|$)/i;

/** Which types are compressed: `text`, `most`, or `any` that the configuration has named. */
export type CompressedTypes = 'text' | 'most' | 'any';

function isSelected(type: string, selection: CompressedTypes): boolean {
  if (type.startsWith('text/html')) return true;
  return selection === 'text'
    ? TEXTUAL.test(type)
    : selection === 'most'
      ? !INCOMPRESSIBLE.test(type)
      : !/^text\/event-stream/i.test(type);
}

function chooser(offered: Coding[]): (accepted: string) => Coding | 'identity' {
  return memoize(64, (accepted) => {
    // Among equals Negotiator follows the header's order, and browsers list gzip before the better brotli.
    const sorted = listMembers(accepted).sort((a, b) => Number(b.startsWith('br')) - Number(a.startsWith('br')));
    const best = new Negotiator({ headers: { 'accept-encoding': sorted.join() } }).encoding([...offered, 'identity']);
    return offered.find((coding) => coding === best) ?? 'identity';
  });
}

const CHOOSERS = { any: chooser(['br', 'gzip']), gzip: chooser(['gzip']) };

export function chooseCoding({ headers }: Request, offered: keyof typeof CHOOSERS): Coding | undefined {
  const accepted = headers.get('accept-encoding');
  const coding = accepted === undefined ? 'identity' : CHOOSERS[offered](accepted);
  return coding === 'identity' ? undefined : coding;
}

function encodedAsSent(body: Body, coding: Coding): Body {
  return { kind: 'stream', stream: encodeStream(body, coding, 'sent'), length: undefined };
}

async function encodeLarge(body: Body, version: Version, coding: Coding): Promise<Body> {
  const stored = await version.compressToDisk(coding, (plain) => encodeStream(plain, coding, 'kept'));
  if (!stored) return encodedAsSent(body, coding);
  discard(body);
  return stored;
}

function encodeOnce(body: Body, version: Version, coding: Coding): Body | Promise<Body> {
  const known = version.findCompressed(coding, body.kind === 'file' && body.file.isDeferred);
  if (known) {
    discard(body);
    return known;
  }
  return (bodyLength(body) ?? 0) > MAX_IN_MEMORY_BYTES
    ? encodeLarge(body, version, coding)
    : version.keepCompressed(coding, encodeWhole(body, coding, 'kept'));
}

const VARIES_BY_CODING = preparedField('Vary', 'Accept-Encoding');
const CODING_FIELDS = { br: preparedField('Content-Encoding', 'br'), gzip: preparedField('Content-Encoding', 'gzip') };

function withVary(headers: HeaderList): HeaderList {
  const vary = headers.get('vary');
  if (vary === undefined) return headers.with(VARIES_BY_CODING);
  const names = listMembers(vary);
  return names.includes('accept-encoding') || names.includes('*')
    ? headers
    : headers.set('Vary', `${vary},Accept-Encoding`);
}

/** Each coding is its own representation, so it has its own tag. */
function withCodedEtag(headers: HeaderList, coding: Coding): HeaderList {
  const etag = headers.get('etag');
  if (etag === undefined) return headers;
  return headers.with(
    new Field('ETag', etag.endsWith('"') ? `${etag.slice(0, -1)}-${coding}"` : `${etag}-${coding}`, 'etag'),
  );
}

/**
 * Takes our `-gzip` or `-br` off the ETags in `If-None-Match`, because the cache and the render know only the plain
 * ETag.
 */
export function withPlainEtags(request: Request, coding: Coding | undefined): Request {
  const tags = coding && request.headers.get('if-none-match');
  if (!tags) return request;
  return { ...request, headers: request.headers.set('If-None-Match', tags.replaceAll(`-${coding}"`, '"')) };
}

/** Compresses a body off the event loop: a cached version once, and anything else for each request. */
export function compress(
  request: Request,
  reply: Reply,
  coding: Coding | undefined,
  selection: CompressedTypes = 'text',
): Answer {
  const { status, body } = reply;
  const type = reply.headers.get('content-type') ?? '';
  if (status === 101 || !isSelected(type, selection) || reply.headers.has('content-encoding')) return reply;
  const control = reply.headers.get('cache-control');
  if (control !== undefined && /no-transform/i.test(control)) return reply;
  const varied = withVary(reply.headers);
  if (status === 304 && coding && request.headers.get('if-none-match')?.includes(`-${coding}"`)) {
    return withHeaders(reply, withCodedEtag(varied, coding));
  }
  const version = 'version' in body ? body.version : undefined;
  const length = bodyLength(body) ?? MIN_BYTES;
  if (
    !coding ||
    status === 206 ||
    !statusHasBody(status) ||
    length < MIN_BYTES ||
    (version && length > MAX_CACHED_BYTES)
  ) {
    return withHeaders(reply, varied);
  }
  const fields = [...withCodedEtag(varied, coding).fields, CODING_FIELDS[coding]];
  removeFields(fields, 'accept-ranges');
  const headers = HeaderList.of(fields);
  if (version) return whenReady(encodeOnce(body, version, coding), (coded) => ({ status, headers, body: coded }));
  if (body.kind === 'omitted') return { status, headers, body: { kind: 'omitted', length: undefined } };
  if (body.kind === 'bytes')
    return encodeWhole(body, coding, 'sent').then((bytes) => ({ status, headers, body: { kind: 'bytes', bytes } }));
  return { status, headers, body: encodedAsSent(body, coding) };
}

/** `--compress`. */
export function compressing(handler: StagedHandler): StagedHandler {
  return (request) => {
    const coding = chooseCoding(request, 'any');
    return mapReply(handler(withPlainEtags(request, coding)), (reply) => compress(request, reply, coding));
  };
}
