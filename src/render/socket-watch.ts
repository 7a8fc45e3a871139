// Works around three gaps in undici: an unasked 100 Continue, a reset within a body, and a body over its length.

import type { Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import { errorCode } from '../base/errors.ts';

const CONTINUE = /^(?:HTTP\/1\.[01] 1\d\d[^\r\n]*\r\n(?:[^\r\n]+\r\n)*\r\n)*HTTP\/1\.[01] 100/;
/** Some servers end a body with a line break that they did not count. */
const TOLERATED_EXCESS_BYTES = 2;

/** What the connections to one server share. */
export class WatchedSockets {
  /** The connection whose bytes undici is parsing, which it does right after reading them. */
  current: SocketWatch | undefined;
  /** The errors of connections that had already carried an answer. */
  readonly errorsAfterUse = new WeakSet<Error>();
}

export class SocketWatch {
  /** Set by the response's reader, from its final head to its end. */
  isInBody = false;
  /** undici takes a reset for the end of a body that has no length. */
  wasReset = false;
  private lastRead: Buffer | undefined;

  constructor(
    socket: Socket,
    private readonly all: WatchedSockets,
  ) {
    socket.on('error', (error) => {
      this.wasReset = errorCode(error) === 'ECONNRESET';
      if (socket.bytesRead > 0) all.errorsAfterUse.add(error);
    });
    const read = socket.read.bind(socket);
    socket.read = (size) => {
      const chunk: unknown = read(size);
      if (Buffer.isBuffer(chunk)) this.see(chunk);
      return chunk;
    };
  }

  /** For a socket that no longer carries HTTP, whose bytes must pass untouched. */
  static detach(socket: Duplex): void {
    Reflect.deleteProperty(socket, 'read');
  }

  /** Whether extra bytes followed the last piece of a body, which means that its `Content-Length` was too small. */
  hasExcessAfter(piece: Buffer): boolean {
    const { lastRead } = this;
    if (lastRead?.buffer !== piece.buffer) return false;
    return lastRead.byteOffset + lastRead.length - (piece.byteOffset + piece.length) > TOLERATED_EXCESS_BYTES;
  }

  private see(chunk: Buffer): void {
    this.all.current = this;
    this.lastRead = chunk;
    if (this.isInBody || chunk[9] !== 0x31) return;
    // A client must accept an unasked 100 (RFC 9110, 15.2). undici skips any other 1xx, so it is made a 102.
    for (let found = CONTINUE.exec(chunk.toString('latin1')); found; found = CONTINUE.exec(chunk.toString('latin1'))) {
      chunk[found[0].length - 1] = 0x32;
    }
  }
}
