import type { Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import { errorCode } from '../base/errors.ts';

const CONTINUE = /^(?:HTTP\/1\.[01] 1\d\d[^\r\n]*\r\n(?:[^\r\n]+\r\n)*\r\n)*HTTP\/1\.[01] 100/;
/** Some servers end a body with a line break that they did not count. */
const TOLERATED_EXCESS_BYTES = 2;

let reading: SocketWatch | undefined;

/** Knows the three things about a render's connection that undici does not tell, or does not tolerate. */
export class SocketWatch {
  /** Set by the response's reader, from its final head to its end. */
  isInBody = false;
  /** undici takes a reset for the end of a body that has no length. */
  wasReset = false;
  private lastRead: Buffer | undefined;

  /** Errors of a connection that had already carried an answer are added to `afterUse`. */
  constructor(socket: Socket, afterUse: WeakSet<Error>) {
    socket.on('error', (error) => {
      this.wasReset = errorCode(error) === 'ECONNRESET';
      if (socket.bytesRead > 0) afterUse.add(error);
    });
    const read = socket.read.bind(socket);
    socket.read = (size) => {
      const chunk: unknown = read(size);
      if (Buffer.isBuffer(chunk)) this.see(chunk);
      return chunk;
    };
  }

  /** The connection whose bytes undici is parsing, which it does right after reading them. */
  static current(): SocketWatch | undefined {
    return reading;
  }

  /** For a socket that no longer carries HTTP, whose bytes must pass untouched. */
  static detach(socket: Duplex): void {
    Reflect.deleteProperty(socket, 'read');
  }

  /** Whether more came behind the last piece of a body: its length was wrong, then, and it is not all there. */
  hasExcessAfter(piece: Buffer): boolean {
    const { lastRead } = this;
    if (lastRead?.buffer !== piece.buffer) return false;
    return lastRead.byteOffset + lastRead.length - (piece.byteOffset + piece.length) > TOLERATED_EXCESS_BYTES;
  }

  private see(chunk: Buffer): void {
    reading = this;
    this.lastRead = chunk;
    if (this.isInBody || chunk[9] !== 0x31) return;
    // A client must accept an unasked 100 (RFC 9110, 15.2). undici skips any other 1xx, so it is made a 102.
    for (let found = CONTINUE.exec(chunk.toString('latin1')); found; found = CONTINUE.exec(chunk.toString('latin1'))) {
      chunk[found[0].length - 1] = 0x32;
    }
  }
}
