import type { TcpHandle } from '../../listener/transport/tcp.ts';
import { UNDELIVERED, type WorkerHandle } from './worker-handle.ts';

/** A connection that kills the worker it is given to must not be given to each in turn. */
const MAX_DELIVERIES = 2;

interface Pending {
  readonly handle: TcpHandle;
  readonly isSecure: boolean;
  deliveries: number;
}

/**
 * Deals the connections that the primary accepts to the workers, one at a time to each. A worker that is busy or
 * stuck thus gets no more, and while there is no worker at all, connections wait here.
 */
export class RoundRobin {
  private readonly workers = new Set<WorkerHandle>();
  /** In the order of their turns. */
  private readonly free = new Set<WorkerHandle>();
  private readonly pending = new Set<Pending>();

  /** `capacity` bounds the waiting connections, so that the primary keeps descriptors for flushes. */
  constructor(private readonly capacity: number) {}

  add(worker: WorkerHandle): void {
    this.workers.add(worker);
    this.free.add(worker);
    this.distribute();
  }

  remove(worker: WorkerHandle): void {
    this.workers.delete(worker);
    this.free.delete(worker);
  }

  /** False if it had to be closed for want of room. */
  accept(handle: TcpHandle, isSecure: boolean): boolean {
    const hasRoom = this.pending.size < this.capacity;
    if (hasRoom) this.pending.add({ handle, isSecure, deliveries: 0 });
    else handle.close();
    this.distribute();
    return hasRoom;
  }

  /** Hands over what still waits, so that no accepted connection is lost at a stop. */
  async handOverAll(): Promise<void> {
    const workers = [...this.workers];
    const waiting = [...this.pending];
    this.pending.clear();
    const deliveries = waiting.map(async ({ handle, isSecure }, index) => {
      await workers[index % workers.length]?.call({ name: 'accept', isSecure }, handle);
      handle.close();
    });
    await Promise.all(deliveries);
  }

  private distribute(): void {
    for (const connection of this.pending) {
      const [worker] = this.free;
      if (!worker) return;
      this.pending.delete(connection);
      this.free.delete(worker);
      const call = { name: 'accept', isSecure: connection.isSecure, hasMore: this.pending.size > 0 } as const;
      void worker.call(call, connection.handle).then((result) => {
        if (result === UNDELIVERED && ++connection.deliveries < MAX_DELIVERIES) this.pending.add(connection);
        else connection.handle.close();
        if (this.workers.has(worker)) this.free.add(worker);
        this.distribute();
      });
    }
  }
}
