import { closeSync, createReadStream } from 'node:fs';
import { STATUS_CODES } from 'node:http';
import { Readable } from 'node:stream';
import type { ConnectionOptions } from 'node:tls';
import { escapeHtml } from './escape.ts';
import { HeaderList } from './headers.ts';
import type { Journal } from './journal.ts';
import type { CanonicalUrl, Host } from './url.ts';

/** The connection that a request came on. */
export interface Peer {
  readonly address: string;
  readonly localAddress: string;
  readonly localPort: number;
  readonly tls: { readonly cipher: string; readonly sessionId: string } | undefined;
  /** Whether it is one of the operator's own proxies, whose `X-Forwarded-*` headers are believed. */
  readonly trusted: boolean;
  /** Set once the connection has closed. */
  left: boolean;
}

export interface Request {
  readonly method: string;
  readonly protocol: string;
  readonly rawTarget: string;
  readonly url: CanonicalUrl;
  readonly host: Host;
  readonly scheme: 'http' | 'https';
  readonly headers: HeaderList;
  readonly body: AsyncIterable<Buffer> | undefined;
  /** The visitor's address: the peer's, or the one that a trusted proxy forwarded. */
  readonly client: string;
  readonly peer: Peer;
  /** `refetch` is our own request after a flush, which must not be answered with the old copy. */
  readonly purpose: 'visit' | 'websocket' | 'refetch';
  readonly journal: Journal;
}

export interface Tunnel {
  readonly hostname: string;
  readonly port: number;
  readonly tls: ConnectionOptions | undefined;
  readonly target: string;
  readonly headers: HeaderList;
}

/** A file or a stream must be read or passed to `discard`. */
export type Body =
  | { readonly kind: 'bytes'; readonly bytes: Buffer; readonly version?: Version }
  | {
      readonly kind: 'file';
      readonly fd: number;
      readonly start: number;
      readonly length: number;
      readonly version?: Version;
    }
  | { readonly kind: 'stream'; readonly stream: Readable; readonly length: number | undefined }
  /** The answer to a HEAD: it has a length and no bytes. */
  | { readonly kind: 'omitted'; readonly length: number | undefined };

/** Headers hold no framing: whoever writes the reply derives that from the body. */
export interface Reply {
  readonly status: number;
  readonly headers: HeaderList;
  readonly body: Body;
  /** Present on a reply that is handed to many visitors: the listener keeps its serialised form here. */
  readonly wire?: Wire;
  /** An error or redirect of our own making, not a render's. */
  readonly generated?: boolean;
  /** Instead of answering, join the visitor's WebSocket to this render. */
  readonly tunnel?: Tunnel;
}

export interface Wire {
  /** The head with a small body joined to it, one character a byte; or the head alone, to go before a larger one. */
  start: string | Buffer;
  /** The second for which it holds the right `Date`. */
  second: number;
}

/** One version of a cached file. What is derived from its bytes can be kept for as long as this object lives. */
export interface Version {
  /** Counts derived bytes against the memory tier. */
  charge(bytes: number): void;
}

/** A hit is returned as it is; only what has to wait is a promise. */
export type Answer = Reply | Promise<Reply>;
export type Handler = (request: Request) => Answer;

export const NO_BODY: Body = { kind: 'bytes', bytes: Buffer.alloc(0) };

export function textReply(status: number, contentType: string, text: string): Reply {
  const body: Body = { kind: 'bytes', bytes: Buffer.from(text) };
  return { status, headers: new HeaderList(['Content-Type', contentType]), body };
}

export function errorReply(status: number, problem?: string): Reply {
  const title = `${status} ${STATUS_CODES[status] ?? 'Error'}`;
  const detail = problem ? `<p>${escapeHtml(problem)}</p>` : '';
  const page = `<!doctype html><title>${title}</title><h1>${title}</h1>${detail}\n`;
  return { ...textReply(status, 'text/html; charset=utf-8', page), generated: true };
}

export function withHeaders(reply: Reply, headers: HeaderList): Reply {
  if (headers === reply.headers) return reply;
  return reply.tunnel || reply.generated ? { ...reply, headers } : { status: reply.status, headers, body: reply.body };
}

export function bodyLength(body: Body): number | undefined {
  return body.kind === 'bytes' ? body.bytes.length : body.length;
}

export function statusHasBody(status: number): boolean {
  return status >= 200 && status !== 204 && status !== 304;
}

export function discard(body: Body): void {
  if (body.kind === 'file') closeSync(body.fd);
  else if (body.kind === 'stream') body.stream.destroy();
}

export function bodyStream(body: Body): Readable {
  if (body.kind === 'stream') return body.stream;
  if (body.kind === 'file' && body.length > 0) {
    return createReadStream('', { fd: body.fd, start: body.start, end: body.start + body.length - 1 });
  }
  discard(body);
  return Readable.from(body.kind === 'bytes' ? [body.bytes] : [], { objectMode: false });
}

/** All the bytes, or undefined as soon as there are more than `limit`. */
export async function readUpTo(source: AsyncIterable<Buffer>, limit: number): Promise<Buffer | undefined> {
  const chunks: Buffer[] = [];
  let size = 0;
  for await (const chunk of source) {
    size += chunk.length;
    if (size > limit) return undefined;
    chunks.push(chunk);
  }
  return Buffer.concat(chunks);
}
