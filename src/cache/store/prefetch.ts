// Keeps a slow disk from holding up the event loop. A hit reads its file synchronously, which is cheapest while the
// file is in the system's page cache. When reads have to wait, Node's thread pool brings each file into that cache first.

import { closeSync, open, openSync, read, readSync } from 'node:fs';
import type { Clock } from '../../base/clock.ts';
import type { Notify } from '../../base/notify.ts';
import { deferred } from '../../base/promises.ts';
import { TaskQueue } from '../../base/task-queue.ts';
import type { HeaderList } from '../../http/headers.ts';
import { compressedPath, type Slot } from '../layout/slot.ts';
import type { Entry } from './entry.ts';
import { READ_FLAGS } from './entry-file.ts';

/** For one in this many of the requests that need a file, a synchronous read of it is timed. */
const PROBE_EVERY = 32;
const PROBE_BYTES = 4096;
/** The average wait from which prefetching pays. It costs a hit about a third of this in CPU. */
const SLOW_MS = 0.2;
/** With these two, one probe that lost the CPU to another process does not make the disk seem slow. */
const LONGEST_COUNTED_MS = 4;
const PROBE_WEIGHT = 1 / 32;
/** A larger file is sent as a stream, which reads in the thread pool anyway. */
const PREFETCH_BYTES = 256 * 1024;
/** Enough to keep the pool's threads busy, and few enough that compression, which shares them, does not wait long. */
const PREFETCHES_AT_ONCE = 16;
/** Beyond this, requests read for themselves, which slows their arrival to the pace of the disk. */
const MAX_WAITING = 4096;

function closeQuietly(fd: number | undefined): void {
  try {
    if (fd !== undefined) closeSync(fd);
  } catch {
    // The descriptor is released all the same.
  }
}

function isInMemory({ residentBody, derivedValues }: Entry, wantsPlain: boolean): boolean {
  return residentBody !== undefined || (!wantsPlain && derivedValues !== undefined);
}

/** The files that the request is likely to read. A wrong guess only costs time. */
function filesToRead(slot: Slot, entry: Entry | undefined, wantsPlain: boolean): string[] {
  if (!entry) return [slot.file, `${slot.file}.h`];
  if (wantsPlain || !entry.compressedFiles) return [entry.path];
  return entry.compressedFiles.map(({ coding }) => compressedPath(entry.path, coding));
}

/** Discards what it reads, and ignores errors. The look-up that follows makes all the checks. */
export class Prefetcher {
  private readonly discarded = Buffer.allocUnsafeSlow(PREFETCH_BYTES);
  private readonly queue = new TaskQueue(PREFETCHES_AT_ONCE, MAX_WAITING);
  private averageWaitMs = 0;
  private requests = 0;

  constructor(
    private readonly clock: Clock,
    private readonly notify: Notify,
  ) {}

  private get isDiskSlow(): boolean {
    return this.averageWaitMs >= SLOW_MS;
  }

  /**
   * `entry` is the slot's usable one, if the index has it. Undefined if the request need not wait. After a wait it must
   * be looked up again, since a flush may have come meanwhile.
   */
  prefetch(slot: Slot, entry: Entry | undefined, headers: HeaderList): Promise<void> | undefined {
    const wantsPlain = !headers.has('accept-encoding');
    if (entry && isInMemory(entry, wantsPlain)) return undefined;
    const isProbe = ++this.requests % PROBE_EVERY === 0;
    if (!isProbe && !this.isDiskSlow) return undefined;
    const paths = filesToRead(slot, entry, wantsPlain);
    if (isProbe) {
      this.probe(paths[0] ?? slot.file);
      return undefined;
    }
    const { promise, resolve } = deferred<void>();
    return this.queue.add(() => this.readAll(paths).then(resolve, resolve)) ? promise : undefined;
  }

  private probe(path: string): void {
    const startedAt = this.clock.monotonic();
    let fd: number | undefined;
    try {
      fd = openSync(path, READ_FLAGS);
      readSync(fd, this.discarded, 0, PROBE_BYTES, 0);
    } catch {
      // Learning that a file is absent can wait for the disk too, so this time counts.
    }
    closeQuietly(fd);
    const waitMs = Math.min(this.clock.monotonic() - startedAt, LONGEST_COUNTED_MS);
    const wasSlow = this.isDiskSlow;
    this.averageWaitMs += (waitMs - this.averageWaitMs) * PROBE_WEIGHT;
    if (this.isDiskSlow && !wasSlow)
      this.notify('info', `hits are waiting for the disk: reading a cached file takes over ${SLOW_MS} ms`, 'slow disk');
  }

  private async readAll(paths: readonly string[]): Promise<void> {
    for (const path of paths) {
      const fd = await new Promise<number | undefined>((done) => open(path, READ_FLAGS, (_, opened) => done(opened)));
      if (fd !== undefined) await new Promise((done) => read(fd, this.discarded, 0, PREFETCH_BYTES, 0, done));
      closeQuietly(fd);
    }
  }
}
