// Takes the framing off a request's body. Text holds one byte a character.

import { TOKEN } from '../http/field.ts';
import type { Refusal } from '../http/url.ts';
import { MAX_HEAD_BYTES, malformed } from '../http/url.ts';

const MAX_CHUNK_LINE_BYTES = 4096;
const QUOTED_STRING = '"(?:[\\t !#-\\[\\]-~\\x80-\\xff]|\\\\[\\t -~\\x80-\\xff])*"';
const CHUNK_LINE = new RegExp(`^[\\da-f]+(?:;${TOKEN}(?:=(?:${TOKEN}|${QUOTED_STRING}))?)*\\r\\n$`, 'i');
const FIELD_LINE = `${TOKEN}:[\\t\\x20-\\x7e\\x80-\\xff]*\\r\\n`;
const TRAILER_LINE = new RegExp(`^(?!content-length:|transfer-encoding:)${FIELD_LINE}$`, 'i');

export interface Decoded {
  readonly data: string;
  /** What is left of the text: an unfinished line, or the start of the next request. */
  readonly rest: string;
}

/** Decodes one body, of a stated length or chunked, from the pieces in which it arrives. Trailers are dropped. */
export class BodyDecoder {
  private expects: 'chunk-size' | 'data' | 'chunk-end' | 'trailer' | 'nothing';
  /** The bytes still to come of the body, or of the current chunk. */
  remaining: number;
  private trailerBytes = 0;

  constructor(private readonly framing: number | 'chunked') {
    this.expects = framing === 'chunked' ? 'chunk-size' : 'data';
    this.remaining = framing === 'chunked' ? 0 : framing;
  }

  get isDone(): boolean {
    return this.expects === 'nothing';
  }

  decode(text: string): Decoded | Refusal {
    let data = '';
    let at = 0;
    while (at < text.length && this.expects !== 'nothing') {
      if (this.expects === 'data') {
        const piece = text.slice(at, at + this.remaining);
        data += piece;
        at += piece.length;
        this.remaining -= piece.length;
        if (this.remaining === 0) this.expects = this.framing === 'chunked' ? 'chunk-end' : 'nothing';
        continue;
      }
      const end = text.indexOf('\n', at) + 1;
      const refusal = this.checkLength(end === 0 ? text.length - at + 1 : end - at);
      if (refusal) return refusal;
      if (end === 0) break;
      if (!this.readLine(text.slice(at, end))) return malformed('the chunked body is malformed');
      at = end;
    }
    return { data, rest: text.slice(at) };
  }

  private checkLength(lineBytes: number): Refusal | undefined {
    if (this.expects === 'trailer') {
      const isOver = this.trailerBytes + lineBytes > MAX_HEAD_BYTES;
      return isOver ? { status: 431, problem: 'the trailers are over the limit of 32 KiB' } : undefined;
    }
    const limit = this.expects === 'chunk-end' ? 2 : MAX_CHUNK_LINE_BYTES;
    return lineBytes > limit ? malformed('the chunked body is malformed') : undefined;
  }

  /** False if the line is not what must stand here. */
  private readLine(line: string): boolean {
    if (this.expects === 'chunk-size') {
      this.remaining = Number.parseInt(line, 16);
      this.expects = this.remaining === 0 ? 'trailer' : 'data';
      return CHUNK_LINE.test(line) && Number.isSafeInteger(this.remaining);
    }
    if (line === '\r\n') {
      this.expects = this.expects === 'chunk-end' ? 'chunk-size' : 'nothing';
      return true;
    }
    this.trailerBytes += line.length;
    return this.expects === 'trailer' && TRAILER_LINE.test(line);
  }
}
