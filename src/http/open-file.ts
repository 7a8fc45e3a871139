import { close, closeSync, createReadStream, read, readSync } from 'node:fs';
import type { Readable } from 'node:stream';

/** A file that was to be opened later has been replaced or removed meanwhile. The request must be answered anew. */
export class FileChanged extends Error {}

/** A stream would take an early end of the file for the end of the body, and a filter would pass that on as complete. */
function readOrFail(
  fd: number,
  buffer: Buffer,
  offset: number,
  length: number,
  position: number,
  done: (error: Error | null, bytesRead: number, buffer: Buffer) => void,
): void {
  read(fd, buffer, offset, length, position, (error, bytesRead) =>
    done(error ?? (bytesRead === 0 ? new Error('the file was cut short') : null), bytesRead, buffer),
  );
}

/** A file whose descriptor is closed exactly once, however many ask: a second close could hit another file. */
export class OpenFile {
  private reader: Readable | undefined;
  private isClosed = false;

  /** Takes a descriptor, or a way to get one when it is first needed. That gives undefined if the file has changed. */
  constructor(private source: number | { openDescriptor(): number | undefined }) {}

  /** Whether it is opened only when it is read. That is so only for a request that can be run again. */
  get isDeferred(): boolean {
    return typeof this.source !== 'number';
  }

  /** Throws `FileChanged`. */
  open(): number {
    if (this.reader || this.isClosed) throw new Error('the file has been read or closed already');
    const fd = typeof this.source === 'number' ? this.source : this.source.openDescriptor();
    if (fd === undefined) throw new FileChanged();
    this.source = fd;
    return fd;
  }

  /** The stream takes the descriptor over, and closes it when it ends or is destroyed. */
  stream(start: number, length: number): Readable {
    this.reader = createReadStream('', {
      fd: this.open(),
      start,
      end: start + length - 1,
      fs: { read: readOrFail, close },
    });
    return this.reader;
  }

  /** Fills `length` bytes of the buffer from `offset` on, and closes the file. False if the file ends before that. */
  readInto(buffer: Buffer, offset: number, start: number, length: number): boolean {
    try {
      return readSync(this.open(), buffer, offset, length, start) === length;
    } finally {
      this.close();
    }
  }

  close(): void {
    if (this.reader) this.reader.destroy();
    else if (!this.isClosed && typeof this.source === 'number') closeSync(this.source);
    this.isClosed = true;
  }
}
