// Buffers a response body while it arrives, so that several visitors can read it at their own pace.

import { close, fstatSync, openSync, read, write } from 'node:fs';
import { Readable } from 'node:stream';
import { promisify } from 'node:util';
import { type Deferred, deferred } from '../../base/promises.ts';
import { unlinkIfPresent } from '../layout/disk.ts';

/** A body stays in memory up to this size; after that, this much at most waits there to be written or read. */
export const SPOOL_MEMORY_BYTES = 1024 * 1024;
const READ_BYTES = 128 * 1024;

const readAt = promisify(read);
const writeAt = promisify(write);

/** Where a body goes once it is too large for memory. */
export interface SpoolFile {
  open(): { readonly path: string; readonly fd: number };
  /** `unwritten` is the body from `position` on, as far as it has come. */
  onError(error: unknown, position: number, unwritten: Buffer): Promise<void>;
}

/** Keeps a spool open for one visitor. It ends with `release`, or when the stream made from it is destroyed. */
export interface Lease {
  stream(start?: number, length?: number): Readable;
  release(): void;
}

/**
 * A body on its way from the render. Any number of visitors read it, each at their own pace, while it grows: from
 * memory at first, then from a temporary file. Only if the disk refuses does the slowest of them set the pace.
 */
export class Spool {
  /** How much readers may see. */
  size = 0;
  state: 'growing' | 'complete' | 'broken' = 'growing';
  path: string | undefined;
  /** Why the file could not be written. From then on, what every reader has passed is forgotten. */
  diskError: unknown;
  private fd: number | undefined;
  private inFile = 0;
  /** The bytes from `memoryStart` to `received`. */
  private chunks: Buffer[] = [];
  private memoryStart = 0;
  private received = 0;
  private readonly readers = new Set<{ position: number }>();
  private nextChange: Deferred<void> | undefined;
  private reading = 0;

  /** The whole body, if it is complete and small. */
  get bytes(): Buffer | undefined {
    if (this.state !== 'complete' || this.memoryStart > 0) return undefined;
    if (this.chunks.length !== 1) this.chunks = [Buffer.concat(this.chunks)];
    return this.chunks[0];
  }

  get hasReaders(): boolean {
    return this.readers.size > 0;
  }

  /** Takes a body that has already arrived whole. Returns its size. */
  setWhole(bytes: Buffer): number {
    this.chunks = [bytes];
    this.received = bytes.length;
    return bytes.length;
  }

  /**
   * With `withhold`, readers see the chunk only after `end`. A visitor who has the whole body must get a hit when they
   * ask again.
   */
  async append(chunk: Buffer, withhold: boolean, file?: SpoolFile): Promise<void> {
    this.chunks.push(chunk);
    this.received += chunk.length;
    if (!withhold) this.show(this.received);
    if (this.received - this.memoryStart <= (this.fd === undefined ? SPOOL_MEMORY_BYTES : READ_BYTES)) return;
    if (file) await this.write(file);
    while (this.diskError !== undefined && !withhold && this.forgetRead() > SPOOL_MEMORY_BYTES) await this.change();
  }

  /** Appends those of the bytes that it does not have yet. */
  appendAt(position: number, bytes: Buffer): Promise<void> {
    return this.append(bytes.subarray(this.received - position), false);
  }

  /** Writes out what is still in memory, if there is a file. */
  async drain(file: SpoolFile): Promise<void> {
    if (this.fd !== undefined) await this.write(file);
  }

  private async write({ open, onError }: SpoolFile): Promise<void> {
    if (this.diskError !== undefined) return;
    try {
      if (this.fd === undefined) ({ fd: this.fd, path: this.path } = open());
      const pending = Buffer.concat(this.chunks);
      for (let done = 0; done < pending.length; ) {
        done += (await writeAt(this.fd, pending, done, pending.length - done, this.inFile + done)).bytesWritten;
      }
      this.chunks = [];
      this.inFile = this.received;
      this.memoryStart = this.received;
      this.wake();
    } catch (error) {
      this.diskError = error;
      await onError(error, this.inFile, Buffer.concat(this.chunks));
    }
  }

  /** Stops following the temporary file, because its writer has given up. Returns how many bytes the file holds. */
  continueInMemory(): number {
    this.catchUp();
    this.diskError ??= new Error('the temporary file is no longer written');
    return this.inFile;
  }

  /** Whether the file has these bytes at that position. */
  async holds(bytes: Buffer, position: number): Promise<boolean> {
    for (let done = 0; done < bytes.length; ) {
      const part = await this.fromFile(position + done, bytes.length - done);
      if (!part.equals(bytes.subarray(done, done + part.length))) return false;
      done += part.length;
    }
    return true;
  }

  /** Reads along in a file that another worker writes. Throws if it is gone. */
  attach(path: string): void {
    this.fd = openSync(path, 'r');
    this.catchUp();
  }

  catchUp(): void {
    if (this.fd === undefined || this.diskError !== undefined) return;
    this.inFile = fstatSync(this.fd).size;
    this.memoryStart = this.inFile;
    this.received = this.inFile;
    this.show(this.inFile);
  }

  end(state: 'complete' | 'broken'): void {
    this.state = state;
    this.show(state === 'complete' ? this.received : this.size);
    this.closeIfIdle();
  }

  /** Removes the temporary file's name. Readers keep its bytes. */
  unlink(): void {
    try {
      if (this.path !== undefined) unlinkIfPresent(this.path);
    } catch {
      // It is swept later.
    }
  }

  /** Resolves once it is known whether the body is small. */
  async wholeOrLarge(): Promise<void> {
    while (this.state === 'growing' && this.size <= SPOOL_MEMORY_BYTES) await this.change();
  }

  lease(): Lease {
    const reader = { position: 0 };
    this.readers.add(reader);
    const release = (): void => {
      this.readers.delete(reader);
      this.wake();
      this.closeIfIdle();
    };
    const stream = (start = 0, length = Number.POSITIVE_INFINITY): Readable => {
      reader.position = start;
      const readable: Readable = new Readable({
        read: () => {
          this.next(reader, start + length).then(
            (chunk) => readable.push(chunk),
            (error) => readable.destroy(error),
          );
        },
        destroy(error, done) {
          release();
          done(error);
        },
      });
      return readable;
    };
    return { stream, release };
  }

  private async next(reader: { position: number }, end: number): Promise<Buffer | null> {
    const waits = (): boolean => reader.position >= this.size && reader.position < end && this.readers.has(reader);
    while (this.state === 'growing' && waits()) await this.change();
    if (reader.position >= end || !this.readers.has(reader)) return null;
    if (reader.position >= this.size) {
      if (this.state === 'complete') return null;
      throw new Error('the render broke off');
    }
    const most = Math.min(end, this.size) - reader.position;
    const chunk =
      reader.position < this.inFile
        ? await this.fromFile(reader.position, most)
        : this.fromMemory(reader.position, most);
    reader.position += chunk.length;
    if (this.diskError !== undefined) this.wake();
    return chunk;
  }

  private async fromFile(position: number, most: number): Promise<Buffer> {
    const buffer = Buffer.allocUnsafe(Math.min(most, this.inFile - position, READ_BYTES));
    this.reading++;
    try {
      const { bytesRead } = await readAt(this.fd ?? -1, buffer, 0, buffer.length, position);
      if (bytesRead === 0) throw new Error('the temporary file was cut short');
      return buffer.subarray(0, bytesRead);
    } finally {
      this.reading--;
      this.closeIfIdle();
    }
  }

  private fromMemory(position: number, most: number): Buffer {
    let offset = position - this.memoryStart;
    for (const chunk of offset < 0 ? [] : this.chunks) {
      if (offset < chunk.length) return chunk.subarray(offset, offset + most);
      offset -= chunk.length;
    }
    throw new Error('this part of the body is no longer held');
  }

  /** Returns how much is still held. */
  private forgetRead(): number {
    let slowest = this.received;
    for (const { position } of this.readers) slowest = Math.min(slowest, position);
    for (let first = this.chunks[0]; first && this.memoryStart + first.length <= slowest; first = this.chunks[0]) {
      this.memoryStart += first.length;
      this.chunks.shift();
    }
    return this.received - this.memoryStart;
  }

  private show(size: number): void {
    this.size = size;
    this.wake();
  }

  private change(): Promise<void> {
    this.nextChange ??= deferred();
    return this.nextChange.promise;
  }

  private wake(): void {
    this.nextChange?.resolve();
    this.nextChange = undefined;
  }

  private closeIfIdle(): void {
    if (this.fd === undefined || this.state === 'growing' || this.readers.size > 0 || this.reading > 0) return;
    close(this.fd, () => {});
    this.fd = undefined;
  }
}
