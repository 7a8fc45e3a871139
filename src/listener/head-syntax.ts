// Splits a request head into its parts, strictly by the grammar of RFC 9112. Text holds one byte a character.

import { Field, isToken } from '../http/field.ts';
import { HeaderList } from '../http/headers.ts';
import { MAX_HEAD_BYTES } from '../http/url.ts';
import { findCommonName } from './common-names.ts';

export interface HeadParts {
  readonly method: string;
  readonly target: string;
  /** 11 for HTTP/1.1. */
  readonly version: number;
  readonly headers: HeaderList;
}

const [TAB, LF, CR, SPACE, DOT, ZERO, COLON, DELETE] = [9, 10, 13, 32, 46, 48, 58, 127];
const IS_TOKEN = Uint8Array.from({ length: 256 }, (_, code) => Number(isToken(String.fromCharCode(code))));
const BEFORE_VERSION = Buffer.from(' HTTP/');
const GET = Buffer.from('GET ');

/**
 * A copy of the head that is being split, since V8 reads a byte of a buffer three times as quickly as a character of a
 * string. A head ends in two line ends, at which every loop stops, so none reads what an earlier head has left here.
 */
const head = Buffer.alloc(MAX_HEAD_BYTES);
const headWords = new DataView(head.buffer, head.byteOffset, head.length);

const byteAt = (at: number): number => head[at] ?? 0;
const isBlankAt = (at: number): boolean => byteAt(at) === SPACE || byteAt(at) === TAB;
const isLineEndAt = (at: number): boolean => byteAt(at) === CR && byteAt(at + 1) === LF;

function isAt(expected: Buffer, at: number): boolean {
  for (let index = 0; index < expected.length; index++) if (byteAt(at + index) !== expected[index]) return false;
  return true;
}

function endOfToken(start: number): number {
  let at = start;
  while (IS_TOKEN[byteAt(at)] === 1) at++;
  return at;
}

function endOfTarget(start: number): number {
  let at = start;
  for (let byte = byteAt(at); byte > SPACE && byte !== DELETE; ) byte = byteAt(++at);
  return at;
}

/** Whether all four bytes are from a space to `~`. Any other byte sets a top bit in the word, the sum or the difference. */
function isPrintable(word: number): boolean {
  return ((word | (word + 0x01010101) | (word - 0x20202020)) & 0x80808080) === 0;
}

function endOfValue(start: number): number {
  let at = start;
  // Cookies are long, so values are read four bytes at a time as far as possible.
  while (isPrintable(headWords.getInt32(at, true))) at += 4;
  for (let byte = byteAt(at); byte >= SPACE ? byte !== DELETE : byte === TAB; ) byte = byteAt(++at);
  return at;
}

/** Reads the `1.1` that ends the request line, as 11. Negative if something else is there. */
function versionAt(at: number): number {
  const major = byteAt(at) - ZERO;
  if (major < 0 || major > 9 || byteAt(at + 1) !== DOT) return -1;
  const minor = byteAt(at + 2) - ZERO;
  return minor >= 0 && minor <= 9 && isLineEndAt(at + 3) ? major * 10 + minor : -1;
}

function fieldAt(text: string, lineStart: number, colon: number, lineEnd: number): Field {
  let start = colon + 1;
  let end = lineEnd;
  while (isBlankAt(start)) start++;
  while (end > start && isBlankAt(end - 1)) end--;
  const value = text.slice(start, end);
  const common = findCommonName(head, lineStart, colon - lineStart);
  return common ? new Field(common.spelling, value, common.key) : new Field(text.slice(lineStart, colon), value);
}

/** `size` counts up to the end of the text's first empty line, and is at most `MAX_HEAD_BYTES`. Undefined if the head is malformed. */
export function splitHead(text: string, size: number): HeadParts | undefined {
  head.write(text, 0, size, 'latin1');
  const methodEnd = endOfToken(0);
  if (methodEnd === 0 || byteAt(methodEnd) !== SPACE) return undefined;
  const targetEnd = endOfTarget(methodEnd + 1);
  if (targetEnd === methodEnd + 1 || !isAt(BEFORE_VERSION, targetEnd)) return undefined;
  const version = versionAt(targetEnd + BEFORE_VERSION.length);
  if (version < 0) return undefined;

  const fields: Field[] = [];
  let at = targetEnd + ' HTTP/1.1\r\n'.length;
  while (!isLineEndAt(at)) {
    const colon = endOfToken(at);
    if (colon === at || byteAt(colon) !== COLON) return undefined;
    const lineEnd = endOfValue(colon + 1);
    if (!isLineEndAt(lineEnd)) return undefined;
    fields.push(fieldAt(text, at, colon, lineEnd));
    at = lineEnd + 2;
  }
  const method = isAt(GET, 0) ? 'GET' : text.slice(0, methodEnd);
  // The rules go through the target many times, which is quicker for a string of its own than for a view of the text.
  const target = head.toString('latin1', methodEnd + 1, targetEnd);
  return { method, target, version, headers: HeaderList.withNameBits(fields) };
}
