// How large a docroot is, and how long ago its files were used, as far as a sample of them shows.

import { accessSync, constants } from 'node:fs';
import { TimeSlice } from '../../base/time-slice.ts';
import { readSidecar } from '../store/entry-file.ts';
import type { WalkedItem } from './walk.ts';

/** A smaller cache is known exactly, and is evicted in exact order. */
const SAMPLE_SIZE = 4096;

type WalkedFile = Extract<WalkedItem, { kind: 'file' }>;

export interface Usage {
  readonly files: number;
  readonly bytes: number;
}

const bytesOf = (files: readonly WalkedFile[]): number => files.reduce((sum, { bytes }) => sum + bytes, 0);

/** Only our own sidecar proves that a file is ours: an operator's `x.h` beside an `x` does not. Throws if it cannot be read. */
export function hasOwnSidecar(path: string): boolean {
  // `readSidecar` takes one that it may not read for someone else's, and the operator would never hear of it.
  accessSync(`${path}.h`, constants.R_OK);
  return typeof readSidecar(path) === 'object';
}

function mayBeOurs({ path }: WalkedFile): boolean {
  try {
    return hasOwnSidecar(path);
  } catch {
    return true;
  }
}

export class Measurement implements Usage {
  files = 0;
  bytes = 0;
  /** Set if folders were missed for want of file descriptors, so that another try may find more. */
  isPartial = false;
  /** The part of `bytes` that the sample stands for. */
  private fileBytes = 0;
  private sample: WalkedFile[] = [];

  add(found: WalkedItem): void {
    this.bytes += found.bytes;
    if (found.kind !== 'file') return;
    // Reservoir sampling: each file is as likely to be in it as any other.
    const place = this.files < SAMPLE_SIZE ? this.files : Math.floor(Math.random() * (this.files + 1));
    if (place < SAMPLE_SIZE) this.sample[place] = found;
    this.files++;
    this.fileBytes += found.bytes;
  }

  /** Takes off the share of files that are never evicted, such as Dispatcher's. Reading every sidecar would cost too much. */
  async leaveOutForeignFiles(): Promise<void> {
    const slice = new TimeSlice();
    const ours: WalkedFile[] = [];
    for (const file of this.sample) {
      await slice.pause();
      if (mayBeOurs(file)) ours.push(file);
    }
    if (ours.length === this.sample.length) return;
    this.bytes -= Math.round(this.fileBytes * (1 - bytesOf(ours) / (bytesOf(this.sample) || 1)));
    this.files = Math.round((this.files * ours.length) / this.sample.length);
    this.sample = ours;
  }

  /** Estimates a time such that evicting all files last used before it frees so many bytes. */
  cutOffFor(excess: number): number {
    let left = (excess / this.bytes) * bytesOf(this.sample);
    for (const { usedAt, bytes } of this.sample.sort((a, b) => a.usedAt - b.usedAt)) {
      left -= bytes;
      if (left <= 0) return usedAt;
    }
    return Number.POSITIVE_INFINITY;
  }
}
