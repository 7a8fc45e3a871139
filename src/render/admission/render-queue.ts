import type { Cancellation } from '../../base/cancellation.ts';
import type { Clock } from '../../base/clock.ts';
import { TransientMap } from '../../base/transient-map.ts';
import type { FromPermitPool, ToPermitPool } from './permit-messages.ts';

/** For one render, in one worker. Beyond it a request is refused at once. */
const MOST_WAITING = 4096;
const SWEEP_EVERY_MS = 250;
const MOST_OF_BUDGET = 0.75;
const PERMIT_TRANSFER_MS = 250;
/** While others wait, a fill that nobody waits for is broken off once it has had no head for this long. */
const UNWANTED_AFTER_MS = 5000;

export interface RenderLimits {
  /** How many requests may await a head from one render, for all workers together. 0 is no limit. */
  readonly limit: number;
  readonly waitMs: number;
  readonly workers: number;
  /** How many may await a head from all renders together in this worker, given its file descriptors. */
  readonly mostPerWorker: number;
}

/** What the queue needs to know of a request. */
export interface QueuedRequest {
  readonly body: { readonly isArriving: boolean } | undefined;
  /** False once nobody waits for the answer. */
  readonly isWanted: (() => boolean) | undefined;
  /** Present if the request may be broken off. */
  readonly abort: Cancellation | undefined;
}

export interface Permit {
  /** The request's body has been sent in full. */
  uploaded(): void;
  /** Both may be called more than once. */
  release(): void;
}

export type QueueRefusal = 'full' | 'timeout';

/** The render has too much to do, and was not asked. */
export class RenderBusy extends Error {}
/** Nobody wants the answer any more. */
export class Abandoned extends Error {}

/** What the queues of one worker share. */
export interface QueueHost {
  readonly limits: RenderLimits;
  readonly clock: Clock;
  /** Requests that await a head from any render. */
  inFlight: number;
  send(message: ToPermitPool): void;
  /** A request has ended while `mostPerWorker` held others back. */
  onRoom(): void;
  /** In every queue. */
  cancelUnwanted(): void;
  onRefusal(address: string, reason: QueueRefusal): void;
}

interface Waiting {
  readonly demand: QueuedRequest;
  admit(): void;
}

/** Holds the requests to one render within `--render-limit`. Those over it wait in order, for `--render-wait`. */
export class RenderQueue {
  private permits: number;
  private readonly active = new TransientMap<number, { readonly demand: QueuedRequest; readonly since: number }>();
  private serial = 0;
  private readonly waiting = new Set<Waiting>();
  /** Visitors set the pace of uploads, so these may hold only half the permits: slow ones must not shut out the rest. */
  private readonly mostUploads: number;
  private uploads = 0;
  private hasAsked = false;
  private owesPermit = false;
  private isSweeping = false;

  constructor(
    readonly address: string,
    private readonly host: QueueHost,
  ) {
    const { limit, workers, mostPerWorker } = host.limits;
    this.permits = limit === 0 ? Number.POSITIVE_INFINITY : 0;
    this.mostUploads = Math.ceil((limit === 0 ? mostPerWorker : limit / workers) / 2);
  }

  get length(): number {
    return this.waiting.size;
  }

  /** Whether a request would have to wait behind others. */
  get isBusy(): boolean {
    return this.waiting.size > 0 || this.active.size >= (this.host.limits.limit || Number.POSITIVE_INFINITY);
  }

  /** Rejects with `RenderBusy` or `Abandoned`. */
  acquire(demand: QueuedRequest): Permit | Promise<Permit> {
    // A free permit means that no waiting request can use it, so this overtakes none.
    if (this.hasRoom() && this.admitsKindOf(demand)) return this.start(demand);
    return new Promise((resolve, reject) => this.enqueue(demand, resolve, reject));
  }

  receive(message: FromPermitPool): void {
    if (message.type === 'reclaim') this.owesPermit = true;
    else {
      this.hasAsked = false;
      this.permits += message.count;
    }
    this.advance();
    this.repay();
    this.sweepLater();
  }

  /** Starts those who can start now, and asks for permits if the rest lack them. */
  advance(): void {
    for (const next of this.waiting) {
      if (!this.hasRoom()) break;
      if (this.admitsKindOf(next.demand)) next.admit();
    }
    if (this.waiting.size === 0 || this.active.size < this.permits || this.hasAsked) return;
    this.hasAsked = true;
    this.host.send({ type: 'need', address: this.address });
  }

  cancelUnwanted(): void {
    const overdue = this.host.clock.monotonic() - UNWANTED_AFTER_MS;
    for (const { demand } of [...this.waiting, ...this.active.values().filter(({ since }) => since <= overdue)]) {
      if (demand.isWanted?.() === false) demand.abort?.cancel();
    }
  }

  private hasRoom(): boolean {
    const { inFlight, limits } = this.host;
    // One render that hangs must leave descriptors for the others.
    return (
      this.active.size < Math.min(this.permits, MOST_OF_BUDGET * limits.mostPerWorker) &&
      inFlight < limits.mostPerWorker
    );
  }

  private admitsKindOf({ body }: QueuedRequest): boolean {
    return !body?.isArriving || this.uploads < this.mostUploads;
  }

  private enqueue(demand: QueuedRequest, resolve: (permit: Permit) => void, reject: (error: Error) => void): void {
    const { clock, limits } = this.host;
    const refuse = (reason: QueueRefusal): void => {
      this.host.onRefusal(this.address, reason);
      reject(new RenderBusy(`${this.address} is at --render-limit`));
    };
    if (demand.abort?.isCancelled) reject(new Abandoned());
    else if (this.waiting.size >= MOST_WAITING) refuse('full');
    else {
      const leaving = (then: () => void) => (): void => {
        this.waiting.delete(entry);
        cancelTimer();
        unsubscribe?.();
        then();
      };
      const entry = { demand, admit: leaving(() => resolve(this.start(demand))) };
      // Even with no wait allowed, the primary needs a moment to say that there is a permit to spare.
      const waitMs = this.isBusy ? limits.waitMs : Math.max(limits.waitMs, PERMIT_TRANSFER_MS);
      const cancelTimer = clock.after(
        waitMs,
        leaving(() => refuse('timeout')),
      );
      const unsubscribe = demand.abort?.onCancel(leaving(() => reject(new Abandoned())));
      this.waiting.add(entry);
      this.advance();
      this.sweepLater();
    }
  }

  private start(demand: QueuedRequest): Permit {
    const { host } = this;
    const entry = { demand, since: host.clock.monotonic() };
    let isUploading = demand.body?.isArriving ?? false;
    const id = ++this.serial;
    this.active.set(id, entry);
    host.inFlight++;
    this.uploads += Number(isUploading);
    const endUpload = (): void => {
      this.uploads -= Number(isUploading);
      isUploading = false;
    };
    return {
      uploaded: () => {
        endUpload();
        this.advance();
      },
      release: () => {
        if (!this.active.delete(id)) return;
        const wasFull = host.inFlight-- >= host.limits.mostPerWorker;
        endUpload();
        this.repay();
        if (wasFull) host.onRoom();
        else this.advance();
      },
    };
  }

  private repay(): void {
    const count = this.permits - this.active.size;
    if (!this.owesPermit || count <= 0) return;
    this.owesPermit = false;
    this.permits -= count;
    this.host.send({ type: 'return', address: this.address, count });
  }

  /** Without this, fills that a stuck render never answers would hold their permits long after it has recovered. */
  private sweepLater(): void {
    if (this.isSweeping || (this.waiting.size === 0 && !this.owesPermit)) return;
    this.isSweeping = true;
    this.host.clock.after(SWEEP_EVERY_MS, () => {
      this.isSweeping = false;
      const { inFlight, limits } = this.host;
      if (this.waiting.size > 0 && inFlight >= limits.mostPerWorker) this.host.cancelUnwanted();
      else if (this.waiting.size > 0 || this.owesPermit) this.cancelUnwanted();
      // A body may have finished arriving while its request waited.
      this.advance();
      this.sweepLater();
    });
  }
}
