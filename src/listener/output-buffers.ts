/** A body up to this size is copied behind its head and sent with one system call. */
export const SMALL_BODY_BYTES = 256 * 1024;
const SIZES = [16 * 1024, 64 * 1024, SMALL_BODY_BYTES + 16 * 1024] as const;
const MAX_IDLE_BYTES = 8 * 1024 * 1024;

/** Buffers for whole responses, which are used again so that a hit leaves the garbage collector no memory to free. */
export class OutputBuffers {
  private readonly idle = SIZES.map((): Buffer[] => []);
  private idleBytes = 0;

  /** A buffer of at least this size, whose content is arbitrary. */
  take(bytes: number): Buffer {
    const index = bytes <= SIZES[0] ? 0 : bytes <= SIZES[1] ? 1 : 2;
    const buffer = bytes <= SIZES[2] ? this.idle[index]?.pop() : undefined;
    if (!buffer) return Buffer.allocUnsafeSlow(Math.max(bytes, SIZES[index]));
    this.idleBytes -= buffer.length;
    return buffer;
  }

  giveBack(buffer: Buffer): void {
    const { length } = buffer;
    if (length > SIZES[2] || this.idleBytes + length > MAX_IDLE_BYTES) return;
    this.idleBytes += length;
    this.idle[length === SIZES[0] ? 0 : length === SIZES[1] ? 1 : 2]?.push(buffer);
  }
}
