import { STATUS_CODES } from 'node:http';
import type { Duplex, Writable } from 'node:stream';
import { httpDate } from '../http/date.ts';
import { type Body, bodyLength, bodyStream, type Reply, statusHasBody } from '../http/message.ts';

const LINGER_MS = 1000;

/** The header lines of a reply, with `Date` and its length. Both parsers' answers are framed from this. */
export function framedHeaders({ status, headers, body }: Reply, now: number): string[] {
  const flat = [...(status === 304 ? headers.without('content-type') : headers).flat];
  if (!headers.has('date')) flat.push('Date', httpDate(now));
  const length = bodyLength(body);
  if (length !== undefined && statusHasBody(status)) flat.push('Content-Length', `${length}`);
  return flat;
}

export function reasonPhrase(status: number): string {
  return STATUS_CODES[status] ?? 'Unknown';
}

/** Without the empty line that ends a head. */
export function headLines(reply: Reply, now: number): string {
  const flat = framedHeaders(reply, now);
  let text = `HTTP/1.1 ${reply.status} ${reasonPhrase(reply.status)}\r\n`;
  for (let index = 0; index < flat.length; index += 2) text += `${flat[index]}: ${flat[index + 1]}\r\n`;
  return text;
}

/** One of our own short replies, for a connection that is closed after it. */
export function lastWords(reply: Reply, now: number): Buffer {
  const head = Buffer.from(`${headLines(reply, now)}Connection: close\r\n\r\n`, 'latin1');
  return reply.body.kind === 'bytes' ? Buffer.concat([head, reply.body.bytes]) : head;
}

/**
 * Copies a body with back-pressure, and reports how much was sent and whether that was all of it.
 * `write` returns false when `sink` is full. The caller must break the connection after an incomplete body.
 */
export function pump(
  body: Body,
  sink: Writable,
  write: (chunk: Buffer) => boolean,
  done: (bytes: number, complete: boolean) => void,
): void {
  const source = bodyStream(body);
  const length = bodyLength(body);
  let bytes = 0;
  const resume = (): unknown => source.resume();
  const abandon = (): unknown => source.destroy();
  const finish = (): void => {
    sink.off('drain', resume).off('close', abandon);
    done(bytes, source.readableEnded && (length === undefined || bytes === length));
  };
  source.on('error', () => {});
  if (source.destroyed) {
    finish();
    return;
  }
  source.once('close', finish);
  if (sink.destroyed) {
    abandon();
    return;
  }
  sink.on('drain', resume).once('close', abandon);
  source.on('data', (chunk: Buffer) => {
    bytes += chunk.length;
    if (chunk.length > 0 && !write(chunk)) source.pause();
  });
}

/**
 * Closes in stages (RFC 9112, 9.6). Closing with bytes unread resets the connection, and the visitor may then lose
 * the answer that says what was wrong; so what still comes is read and dropped for a moment.
 */
export function hangUp(socket: Duplex, lastBytes?: Buffer): void {
  if (!socket.writable) return;
  socket.end(lastBytes, () => {
    const timer = setTimeout(() => socket.destroy(), LINGER_MS).unref();
    socket.once('close', () => clearTimeout(timer));
  });
  socket.resume();
}
