// Reads files as people save and download them: gzipped or not, in UTF-8, UTF-16 or Windows-1252, with any line ends.

import { createReadStream } from 'node:fs';
import { pipeline, Readable } from 'node:stream';
import { createGunzip } from 'node:zlib';
import { describeError, errorCode } from '../../base/errors.ts';
import { decodeText } from '../../config/sources.ts';

const LONGEST_INPUT_LINE = 256 * 1024;
const SNIFFED_BYTES = 8;

const OTHER_FORMATS: readonly (readonly [RegExp, string])[] = [
  [/^504b0304/, 'is a zip archive or an Excel workbook; unpack it, or save the sheet as CSV'],
  [/^d0cf11e0/, 'is an Excel workbook; save the sheet as CSV'],
  [/^(?:425a683[1-9]|fd377a585a|28b52ffd)/, 'is compressed with something other than gzip; unpack it first'],
];

/** The first bytes of a stream, and the whole stream. */
export async function sniff(source: AsyncIterable<Buffer>): Promise<{ start: Buffer; chunks: AsyncIterable<Buffer> }> {
  const iterator = source[Symbol.asyncIterator]();
  let start = Buffer.alloc(0);
  while (start.length < SNIFFED_BYTES) {
    const next = await iterator.next();
    if (next.done) break;
    start = Buffer.concat([start, next.value]);
  }
  async function* chunks(): AsyncGenerator<Buffer> {
    yield start;
    yield* { [Symbol.asyncIterator]: () => iterator };
  }
  return { start, chunks: chunks() };
}

/** The bytes of a stream, unpacked if they are gzipped. */
export async function* unpacked(source: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  const { start, chunks } = await sniff(source);
  const mark = start.toString('hex', 0, SNIFFED_BYTES);
  const problem = OTHER_FORMATS.find(([pattern]) => pattern.test(mark))?.[1];
  if (problem) throw new Error(`it ${problem}`);
  // An error of any stage ends the iteration of the last one.
  yield* mark.startsWith('1f8b') ? pipeline(Readable.from(chunks), createGunzip(), () => {}) : chunks;
}

/** `-` is standard input. `onBytes` hears how much of the file has been read. */
export async function* fileBytes(path: string, onBytes?: (count: number) => void): AsyncGenerator<Buffer> {
  async function* counted(): AsyncGenerator<Buffer> {
    for await (const chunk of path === '-' ? process.stdin : createReadStream(path)) {
      onBytes?.(chunk.length);
      yield chunk;
    }
  }
  try {
    yield* unpacked(counted());
  } catch (error) {
    const isCut = errorCode(error) === 'Z_BUF_ERROR';
    throw new Error(`cannot read ${path}: ${isCut ? 'the gzip data ends too early' : describeError(error)}`);
  }
}

function utf16Of(start: Buffer): string | undefined {
  const mark = start.toString('hex', 0, 4);
  return /^(?:fffe|..00..00)/.test(mark) ? 'utf-16le' : /^(?:feff|00..00)/.test(mark) ? 'utf-16be' : undefined;
}

/** The lines of a text, some at a time. One that is too long to hold is cut short. */
export async function* linesOf(
  source: AsyncIterable<Buffer>,
  longestLine = LONGEST_INPUT_LINE,
): AsyncGenerator<string[]> {
  const { start, chunks } = await sniff(source);
  const encoding = utf16Of(start);
  const decoder = encoding && new TextDecoder(encoding);
  const decode = (line: string): string =>
    decoder || !/[\x80-\xff]/.test(line) ? line : decodeText(Buffer.from(line, 'latin1')).replace(/^\ufeff/, '');
  let unfinished = '';
  let endedInCr = false;
  for await (const chunk of chunks) {
    const text = decoder ? decoder.decode(chunk, { stream: true }) : chunk.toString('latin1');
    const lines = (unfinished + (endedInCr ? text.replace(/^\n/, '') : text)).split(/\r\n?|\n/);
    endedInCr = text.endsWith('\r');
    unfinished = (lines.pop() ?? '').slice(0, longestLine);
    yield lines.map(decode);
  }
  if (unfinished !== '') yield [decode(unfinished)];
}

export async function readText(path: string): Promise<string> {
  const batches: string[][] = [];
  for await (const lines of linesOf(fileBytes(path))) batches.push(lines);
  return batches.flat().join('\n');
}
