// Runs gzip and brotli, off the event loop.

import { pipeline, type Readable } from 'node:stream';
import { promisify } from 'node:util';
import {
  type BrotliOptions,
  brotliCompress,
  constants,
  createBrotliCompress,
  createGzip,
  gzip,
  type ZlibOptions,
} from 'node:zlib';
import type { Body, Coding } from '../message.ts';
import { bodyLength, bodyStream } from '../message.ts';

const LARGEST_THOROUGH_BYTES = 2 * 1024 * 1024;
/** A file up to this size is read with one call, which costs far less than a stream. */
const LARGEST_READ_AT_ONCE = 256 * 1024;

const ENCODERS = { gzip: promisify(gzip), br: promisify(brotliCompress) };

/** A form that is `kept` is worth more work than one that is `sent` once. Higher levels cost far more than they save. */
type Reuse = 'kept' | 'sent';

function optionsFor(body: Body, coding: Coding, purpose: Reuse): ZlibOptions & BrotliOptions {
  const isThorough = purpose === 'kept' && (bodyLength(body) ?? 0) <= LARGEST_THOROUGH_BYTES;
  // What comes from a render piece by piece goes on to the visitor in the same way.
  const flushes = body.kind === 'stream';
  if (coding === 'gzip') return { level: isThorough ? 6 : 5, flush: flushes ? constants.Z_SYNC_FLUSH : undefined };
  const params = {
    [constants.BROTLI_PARAM_QUALITY]: isThorough ? 6 : 4,
    [constants.BROTLI_PARAM_LGWIN]: purpose === 'kept' ? 20 : 17,
  };
  return { params, flush: flushes ? constants.BROTLI_OPERATION_FLUSH : undefined };
}

export function encodeStream(body: Body, coding: Coding, purpose: Reuse): Readable {
  const source = bodyStream(body);
  const options = optionsFor(body, coding, purpose);
  // A failure destroys the encoder too, which is how its reader learns of it.
  return pipeline(source, coding === 'gzip' ? createGzip(options) : createBrotliCompress(options), () => {});
}

function bytesAtOnce(body: Body): Buffer | undefined {
  if (body.kind === 'bytes') return body.bytes;
  if (body.kind !== 'file' || body.length > LARGEST_READ_AT_ONCE) return undefined;
  const bytes = Buffer.allocUnsafe(body.length);
  if (!body.file.readInto(bytes, 0, body.start, body.length)) throw new Error('the file was cut short');
  return bytes;
}

/** Throws `FileChanged` at once, so that the promise is shared only if the file could be opened. */
export function encodeWhole(body: Body, coding: Coding, purpose: Reuse): Promise<Buffer> {
  const bytes = bytesAtOnce(body);
  if (bytes) return ENCODERS[coding](bytes, optionsFor(body, coding, purpose));
  return encodeStream(body, coding, purpose)
    .toArray()
    .then((chunks) => Buffer.concat(chunks));
}
