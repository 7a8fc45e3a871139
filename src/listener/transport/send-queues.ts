import { fstatSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import type { Clock } from '../../base/clock.ts';
import { TimeSlice } from '../../base/time-slice.ts';

/** Reading the kernel's table of all sockets is slow, so it is done in the background, and only while someone asks. */
const REFRESH_AFTER_MS = 2000;

/** How much each socket has sent that its peer has not acknowledged, as Linux tells it. Elsewhere nothing is known. */
export class SendQueues {
  private byInode = new Map<number, number>();
  private refreshedAt = Number.NEGATIVE_INFINITY;
  private isRefreshing = false;

  constructor(private readonly clock: Clock) {}

  /** As of the last reading, which may be a few seconds old. */
  bytesOf(descriptor: number): number | undefined {
    if (!this.isRefreshing && this.clock.monotonic() - this.refreshedAt >= REFRESH_AFTER_MS) void this.refresh();
    return descriptor < 0 ? undefined : this.byInode.get(fstatSync(descriptor).ino);
  }

  private async refresh(): Promise<void> {
    this.isRefreshing = true;
    const slice = new TimeSlice();
    const byInode = new Map<number, number>();
    for (const table of ['tcp', 'tcp6']) {
      const text = await readFile(`/proc/self/net/${table}`, 'latin1').catch(() => '');
      // After the addresses and the state come the send queue, in hexadecimal, and five fields later the inode.
      for (const [, queued = '', inode] of text.matchAll(/ [\dA-F]{2} (?!0{8})([\dA-F]{8}):\S+(?: +\S+){4} +(\d+)/g)) {
        byInode.set(Number(inode), Number.parseInt(queued, 16));
        await slice.pause();
      }
    }
    this.byInode = byInode;
    this.refreshedAt = this.clock.monotonic();
    this.isRefreshing = false;
  }
}
