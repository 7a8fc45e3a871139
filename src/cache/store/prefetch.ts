// Keeps a slow disk from holding up the event loop. A hit reads its file synchronously, which is cheapest while the
// file is in the system's page cache. When reads have to wait, Node's thread pool brings the file into that cache first.

import { closeSync, open, openSync, read, readSync } from 'node:fs';
import type { Clock } from '../../base/clock.ts';
import type { Notify } from '../../base/notify.ts';
import { deferred } from '../../base/promises.ts';
import { TaskQueue } from '../../base/task-queue.ts';
import { failedCondition, isConditional } from '../../http/conditional.ts';
import type { Request } from '../../http/message.ts';
import { compressedPath, type Slot } from '../layout/slot.ts';
import type { Entry } from './entry.ts';
import { LARGEST_HASHED_BODY, READ_FLAGS } from './entry-file.ts';
import type { Store } from './store.ts';

/** For one in this many of the requests that need a file, a synchronous read of it is timed. */
const PROBE_EVERY = 32;
const PROBE_BYTES = 4096;
/** The average wait from which prefetching pays for the CPU that it takes, and the one at which it ends again. */
const SLOW_MS = 0.2;
const QUICK_MS = 0.1;
/** With these two, one probe that lost the CPU to another process does not make the disk seem slow. */
const LONGEST_COUNTED_MS = 4;
const PROBE_WEIGHT = 1 / 32;
/** Enough to keep the pool's threads busy, and few enough that compression, which shares them, does not wait long. */
const PREFETCHES_AT_ONCE = 16;
/** Beyond this, requests read for themselves, which slows their arrival to the pace of the disk. */
const MAX_WAITING = 4096;

/** The files that a request is likely to open, and how much of each it reads at most. A wrong guess only costs time. */
interface Reads {
  readonly paths: readonly [string, ...string[]];
  readonly bytes: number;
}

function isInMemory({ residentBody, derivedValues }: Entry, { headers }: Request): boolean {
  return residentBody !== undefined || (derivedValues !== undefined && headers.has('accept-encoding'));
}

function expectedReads({ file }: Slot, entry: Entry | undefined, { method, headers }: Request, now: number): Reads {
  const codings = (['br', 'gzip'] as const).filter((coding) => headers.get('accept-encoding')?.includes(coding));
  // A file that is new to the index is checked against its sidecar, whatever the request wants of it.
  if (!entry) {
    const forms = codings.map((coding) => compressedPath(file, coding));
    return { paths: [file, `${file}.h`, ...forms], bytes: LARGEST_HASHED_BODY };
  }
  const coding = codings.find((each) => entry.compressedFiles?.some((known) => known.coding === each));
  const wantsBody =
    method === 'GET' && !(isConditional(headers) && failedCondition(headers, entry.headers(now, now, false)));
  // A larger file is only ever read as a stream, which uses the thread pool anyway.
  const bytes = wantsBody && entry.size <= LARGEST_HASHED_BODY ? entry.size : 0;
  return { paths: [coding ? compressedPath(entry.path, coding) : entry.path], bytes };
}

function closeQuietly(fd: number | undefined): void {
  try {
    if (fd !== undefined) closeSync(fd);
  } catch {
    // The descriptor is released all the same.
  }
}

/** Discards what it reads, and ignores errors. The look-up that follows makes all the checks. */
export class Prefetcher {
  private readonly discarded = Buffer.allocUnsafeSlow(LARGEST_HASHED_BODY);
  private readonly queue = new TaskQueue(PREFETCHES_AT_ONCE, MAX_WAITING);
  private averageWaitMs = 0;
  private isDiskSlow = false;
  private requests = 0;

  constructor(
    private readonly store: Store,
    private readonly clock: Clock,
    private readonly notify: Notify,
  ) {}

  /**
   * `found` is the slot's entry, if the caller has it at hand. Undefined if the request need not wait. After a wait it
   * must be looked up again, since a flush may have come meanwhile.
   */
  prefetch(slot: Slot, found: Entry | undefined, request: Request): Promise<void> | undefined {
    if (found && isInMemory(found, request)) return undefined;
    const isProbe = ++this.requests % PROBE_EVERY === 0;
    if (!isProbe && !this.isDiskSlow) return undefined;
    const variant = this.store.variants.lastKnownFor(slot, request.headers);
    const entry = found ?? this.store.indexed(variant);
    if (entry && isInMemory(entry, request)) return undefined;
    const reads = expectedReads(variant, entry, request, this.clock.now());
    if (isProbe) {
      this.probe(reads);
      return undefined;
    }
    const { promise, resolve } = deferred<void>();
    return this.queue.add(() => this.readAll(reads).then(resolve, resolve)) ? promise : undefined;
  }

  private probe({ paths, bytes }: Reads): void {
    const startedAt = this.clock.monotonic();
    let fd: number | undefined;
    try {
      fd = openSync(paths[0], READ_FLAGS);
      if (bytes > 0) readSync(fd, this.discarded, 0, PROBE_BYTES, 0);
    } catch {
      // Learning that a file is absent can wait for the disk too, so this time counts.
    }
    closeQuietly(fd);
    this.countWait(this.clock.monotonic() - startedAt);
  }

  private countWait(waitMs: number): void {
    this.averageWaitMs += (Math.min(waitMs, LONGEST_COUNTED_MS) - this.averageWaitMs) * PROBE_WEIGHT;
    const isSlow = this.averageWaitMs >= (this.isDiskSlow ? QUICK_MS : SLOW_MS);
    if (isSlow === this.isDiskSlow) return;
    this.isDiskSlow = isSlow;
    const message = isSlow ? 'hits are waiting for the disk' : 'hits no longer wait for the disk';
    this.notify('info', message, message);
  }

  private async readAll({ paths, bytes }: Reads): Promise<void> {
    for (const path of paths) {
      const fd = await new Promise<number | undefined>((done) => open(path, READ_FLAGS, (_, opened) => done(opened)));
      // Without the body, the request is a miss.
      if (fd === undefined && path === paths[0]) return;
      if (fd !== undefined && bytes > 0) await new Promise((done) => read(fd, this.discarded, 0, bytes, 0, done));
      closeQuietly(fd);
    }
  }
}
