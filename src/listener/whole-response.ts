// Sends a response whose body is in memory or in a small file, with one write.

import { type Body, bodyLength, discard, type Reply } from '../http/message.ts';
import type { OutputBuffers } from './output-buffers.ts';
import { formatHead } from './response.ts';
import type { Transport } from './transport/transport.ts';

/** Up to this size, copying a body that is in memory costs less than handing the socket two buffers. */
const COPIED_BODY_BYTES = 48 * 1024;

export class WholeResponse {
  /** Set if its file was replaced or removed before it could be read. Nothing has been sent then. */
  hasFileChanged = false;
  readonly bodyBytes: number;
  /** Set by `prepare`. */
  head = '';
  private buffer: Buffer | undefined = undefined;

  constructor(
    readonly reply: Reply,
    /** The reply's, unless the method or the status allows none. */
    private readonly body: Body,
    private readonly now: number,
    private readonly connectionLine: string,
  ) {
    this.bodyBytes = bodyLength(body) ?? 0;
  }

  /** Formats the head, and copies it into one buffer with a small body that is in memory. It makes no system call. */
  prepare(pool: OutputBuffers): void {
    const { body, bodyBytes } = this;
    const head = formatHead(this.reply, this.now, this.connectionLine);
    this.head = head;
    if (body.kind === 'bytes' && bodyBytes > COPIED_BODY_BYTES) return;
    this.buffer = pool.take(head.length + bodyBytes);
    this.buffer.write(head, 0, 'latin1');
    if (body.kind === 'bytes') this.buffer.set(body.bytes, head.length);
  }

  /** Call it after `prepare`. False if the file has been cut short. Throws `FileChanged`. */
  send(transport: Transport, pool: OutputBuffers): boolean {
    const { head, body, bodyBytes, buffer } = this;
    if (buffer) {
      if (body.kind === 'file' && !body.file.readInto(buffer, head.length, body.start, bodyBytes)) return false;
      transport.send(buffer, head.length + bodyBytes, pool);
    } else if (body.kind === 'bytes') transport.sendBoth(head, body.bytes);
    return true;
  }

  discard(): void {
    discard(this.body);
  }
}
