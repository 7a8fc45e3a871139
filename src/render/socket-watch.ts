// Works around four gaps in undici: an unasked 100 Continue, a reset within a body, a body over its length, and an
// answer that is lost because the render closed before it had read the whole request.

import { readSync } from 'node:fs';
import type { Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import { errorCode } from '../base/errors.ts';

const CONTINUE = /^(?:HTTP\/1\.[01] 1\d\d[^\r\n]*\r\n(?:[^\r\n]+\r\n)*\r\n)*HTTP\/1\.[01] 100/;
/** Some servers end a body with a line break that they did not count. */
const TOLERATED_EXCESS_BYTES = 2;

type WriteCallback = (error?: Error | null) => void;

/**
 * Whether a connection that seems to have ended normally was reset. Node 20 reports a normal end if the reset arrives
 * together with the last bytes, but one more read still finds it, or finds bytes that were left unread. A reset
 * just after a TLS close_notify counts too, since Node does not tell that end from the other.
 */
function endedInReset(socket: Socket): boolean {
  // The cast adds the socket's handle, which Node's typings leave out.
  const fd = (socket as Socket & { _handle?: { fd: number } })._handle?.fd ?? -1;
  try {
    return fd >= 0 && readSync(fd, Buffer.alloc(1)) > 0;
  } catch (error) {
    return errorCode(error) === 'ECONNRESET';
  }
}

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
      this.wasReset ||= errorCode(error) === 'ECONNRESET';
      if (socket.bytesRead > 0) all.errorsAfterUse.add(error);
    });
    socket.once('end', () => {
      this.wasReset ||= this.isInBody && endedInReset(socket);
    });
    const read = socket.read.bind(socket);
    socket.read = (size) => {
      const chunk: unknown = read(size);
      if (Buffer.isBuffer(chunk)) this.see(chunk);
      return chunk;
    };
    const [write, writev] = [socket._write.bind(socket), socket._writev?.bind(socket)];
    socket._write = (chunk, encoding, done) => write(chunk, encoding, this.ignoringClose(done));
    if (writev) socket._writev = (chunks, done) => writev(chunks, this.ignoringClose(done));
  }

  /** For a socket that no longer carries HTTP, whose bytes and errors must pass untouched. */
  static detach(socket: Duplex): void {
    for (const method of ['read', '_write', '_writev']) Reflect.deleteProperty(socket, method);
  }

  /** Whether extra bytes followed the last piece of a body, which means that its `Content-Length` was too small. */
  hasExcessAfter(piece: Buffer): boolean {
    const { lastRead } = this;
    if (lastRead?.buffer !== piece.buffer) return false;
    return lastRead.byteOffset + lastRead.length - (piece.byteOffset + piece.length) > TOLERATED_EXCESS_BYTES;
  }

  /**
   * A render may refuse an upload and close at once (RFC 9112, 9.5). A failed write would destroy the socket with that
   * answer unread. So it counts as done, and reading finds the answer, if any, and then the end of the connection.
   */
  private ignoringClose(done: WriteCallback): WriteCallback {
    return (error) => {
      const code = error ? errorCode(error) : undefined;
      // The system reports a reset only once, so the read will see a normal end.
      this.wasReset ||= code === 'ECONNRESET';
      done(code === 'ECONNRESET' || code === 'EPIPE' ? null : error);
    };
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
