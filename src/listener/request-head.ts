// Reads a request's head, and what it says about the body and the connection. Text holds one byte a character.

import { METHODS } from 'node:http';
import { TOKEN } from '../http/field.ts';
import { type HeaderList, listMembers } from '../http/headers.ts';
import { MAX_HEAD_BYTES, MAX_URL_BYTES, malformed, type Refusal, urlTooLong } from '../http/url.ts';
import { type HeadParts, splitHead } from './head-syntax.ts';

export interface RequestHead {
  /** How many bytes it took, with its empty line. */
  readonly size: number;
  readonly method: string;
  readonly target: string;
  readonly protocol: 'HTTP/1.0' | 'HTTP/1.1';
  readonly headers: HeaderList;
  /** The length of the body, which is 0 if there is none. */
  readonly framing: number | 'chunked';
  readonly keepsAlive: boolean;
  readonly expectsContinue: boolean;
  readonly isWebSocket: boolean;
}

const FIRST_LINE = new RegExp(`^${TOKEN} [\\x21-\\x7e\\x80-\\xff]+ HTTP/\\d\\.\\d\\r\\n`);
const NEVER_IN_A_HEAD = /[^\t\r\n\x20-\x7e\x80-\xff]|\r[^\n]|(?<!\r)\n/g;
const KNOWN_METHODS: ReadonlySet<string> = new Set(METHODS);

/** Where the body ends. Whatever two servers could read differently is refused. */
function framingOf(headers: HeaderList, protocol: string): number | 'chunked' | Refusal {
  const length = headers.get('content-length');
  const coding = headers.get('transfer-encoding');
  if (coding === undefined) {
    if (length === undefined) return 0;
    return /^\d{1,15}$/.test(length) ? Number(length) : malformed('Content-Length is not one whole number');
  }
  if (length !== undefined) return malformed('there is both Content-Length and Transfer-Encoding');
  if (protocol === 'HTTP/1.0') return malformed('HTTP/1.0 has no Transfer-Encoding');
  if (/^chunked$/i.test(coding)) return 'chunked';
  const codings = coding.toLowerCase().split(',');
  const endsInChunked = codings.findIndex((each) => /^[ \t]*chunked$/.test(each)) === codings.length - 1;
  return { status: endsInChunked ? 501 : 400, problem: 'the only transfer coding is chunked' };
}

function tooLarge(text: string): Refusal {
  const target = /^[^ \r\n]+ ([^ \r\n]*)/.exec(text)?.[1] ?? '';
  if (target.length > MAX_URL_BYTES) return urlTooLong(MAX_URL_BYTES);
  return { status: 431, problem: 'the request head is over the limit of 32 KiB' };
}

function syntaxError(text: string): Refusal {
  return malformed(
    `the request is not valid HTTP: ${FIRST_LINE.test(text) ? 'a header line' : 'its first line'} is malformed`,
  );
}

function readHead({ method, target, version, headers }: HeadParts, size: number): RequestHead | Refusal {
  if (version !== 11 && version !== 10) return { status: 505, problem: 'only HTTP/1.0 and HTTP/1.1 are spoken here' };
  const protocol = version === 11 ? 'HTTP/1.1' : 'HTTP/1.0';
  // A render that ignores case would take `post` for the POST that the filter denies.
  if (method !== 'GET' && !KNOWN_METHODS.has(method) && KNOWN_METHODS.has(method.toUpperCase())) {
    return malformed('a standard method must be written in upper case');
  }
  if (method === 'CONNECT') return { status: 501, problem: 'this is not a forward proxy' };

  const framing = framingOf(headers, protocol);
  if (typeof framing === 'object') return framing;
  const expectation = headers.get('expect')?.toLowerCase();
  if (expectation !== undefined && expectation !== '100-continue') {
    return { status: 417, problem: 'the only expectation is 100-continue' };
  }
  const isModern = protocol === 'HTTP/1.1';
  const options = listMembers(headers.get('connection'));
  const asksForWebSocket = options.includes('upgrade') && headers.get('upgrade')?.toLowerCase() === 'websocket';
  return {
    size,
    method,
    target,
    protocol,
    headers,
    framing,
    keepsAlive: !options.includes('close') && (isModern || options.includes('keep-alive')),
    expectsContinue: isModern && expectation !== undefined && framing !== 0,
    isWebSocket: asksForWebSocket && isModern && method === 'GET' && framing === 0,
  };
}

/**
 * Reads the head at the start of `text`. Undefined if more must come first. `searched` is the length of the text
 * when that was last the result, so that a head sent byte by byte is not searched from its start each time.
 */
export function parseRequestHead(text: string, searched = 0): RequestHead | Refusal | undefined {
  const from = Math.max(0, searched - 3);
  const end = text.indexOf('\r\n\r\n', from);
  if (end >= 0 && end + 4 <= MAX_HEAD_BYTES) {
    const parts = splitHead(text, end + 4);
    return parts ? readHead(parts, end + 4) : syntaxError(text);
  }
  // A client that ends its lines wrongly, or that speaks TLS, would otherwise wait for the time limit.
  NEVER_IN_A_HEAD.lastIndex = from;
  if (NEVER_IN_A_HEAD.test(text.slice(0, MAX_HEAD_BYTES))) return syntaxError(text);
  return text.length >= MAX_HEAD_BYTES ? tooLarge(text) : undefined;
}

/** How many bytes of empty lines start the text. Some clients send one after a body (RFC 9112, 2.2). */
export function emptyLinesAtStart(text: string): number {
  let at = 0;
  while (at + 1 < text.length && text.charCodeAt(at) === 13 && text.charCodeAt(at + 1) === 10) at += 2;
  return at;
}

/** The first line of a head that was refused, as far as it can be told, for the log. */
export function guessRequestLine(text: string): { method: string; target: string; protocol: string } {
  const [, method = '-', target = '-', protocol = '-'] =
    /^([\w-]{1,32}) ([^ \r\n]{1,1024})(?: (HTTP\/\d\.\d))?/.exec(text) ?? [];
  return { method, target, protocol };
}
