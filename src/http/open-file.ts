import { closeSync, createReadStream, readSync } from 'node:fs';
import type { Readable } from 'node:stream';

/** A file descriptor that is closed exactly once, however many ask: a second close could hit another file. */
export class OpenFile {
  private reader: Readable | undefined;
  private isClosed = false;

  constructor(private readonly fd: number) {}

  /** The stream takes the descriptor over, and closes it when it ends or is destroyed. */
  stream(start: number, length: number): Readable {
    if (this.reader || this.isClosed) throw new Error('the file has been read or closed already');
    this.reader = createReadStream('', { fd: this.fd, start, end: start + length - 1 });
    return this.reader;
  }

  /** Fills `length` bytes of the buffer from `offset` on, and closes the file. False if the file ends before that. */
  readInto(buffer: Buffer, offset: number, start: number, length: number): boolean {
    try {
      return !this.isClosed && !this.reader && readSync(this.fd, buffer, offset, length, start) === length;
    } finally {
      this.close();
    }
  }

  close(): void {
    if (this.reader) this.reader.destroy();
    else if (!this.isClosed) closeSync(this.fd);
    this.isClosed = true;
  }
}
