// How large a docroot is, and how long ago its files were used, as far as a sample of them shows.

import { accessSync, constants } from 'node:fs';
import { TimeSlice } from '../../base/time-slice.ts';
import { readSidecar } from '../store/entry-file.ts';
import type { WalkedItem } from './walk.ts';

/** A smaller cache is known exactly, and is evicted in exact order. */
const SAMPLE_SIZE = 4096;

export interface Usage {
  readonly files: number;
  readonly bytes: number;
}

/** A file in the sample. Its `files` and `bytes` include those of the files that it stands for. */
interface SampledFile extends Usage {
  readonly path: string;
  readonly usedAt: number;
}

const sumOf = (sample: readonly SampledFile[], field: keyof Usage): number =>
  sample.reduce((sum, file) => sum + file[field], 0);

/** Only our own sidecar proves that a file is ours: an operator's `x.h` beside an `x` does not. Throws if it cannot be read. */
export function hasOwnSidecar(path: string): boolean {
  // `readSidecar` takes one that it may not read for someone else's, and the operator would never hear of it.
  accessSync(`${path}.h`, constants.R_OK);
  return typeof readSidecar(path) === 'object';
}

function mayBeOurs({ path }: SampledFile): boolean {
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
  private sample: SampledFile[] = [];
  /** Every file of at least this size is in the sample. */
  private threshold = 0;

  add(found: WalkedItem): void {
    this.bytes += found.bytes;
    if (found.kind !== 'file') return;
    this.files++;
    this.fileBytes += found.bytes;
    this.draw({ path: found.path, usedAt: found.usedAt, files: 1, bytes: found.bytes });
    if (this.sample.length < 2 * SAMPLE_SIZE) return;
    this.threshold = Math.max(1, this.fileBytes / SAMPLE_SIZE);
    for (const file of this.sample.splice(0)) this.draw(file);
  }

  /** Takes off the files that are never evicted, such as Dispatcher's. Reading every sidecar would cost too much. */
  async leaveOutForeignFiles(): Promise<void> {
    const slice = new TimeSlice();
    const ours: SampledFile[] = [];
    for (const file of this.sample) {
      await slice.pause();
      if (mayBeOurs(file)) ours.push(file);
    }
    if (ours.length === this.sample.length) return;
    this.bytes += Math.round(sumOf(ours, 'bytes')) - this.fileBytes;
    this.files = Math.round(sumOf(ours, 'files'));
    this.sample = ours;
  }

  /** Estimates a time such that evicting all files last used before it frees so many bytes. Infinite if all are too few. */
  cutOffFor(bytesToFree: number): number {
    let left = (bytesToFree / this.bytes) * sumOf(this.sample, 'bytes');
    for (const { usedAt, bytes } of this.sample.sort((a, b) => a.usedAt - b.usedAt)) {
      left -= bytes;
      if (left <= 0) return usedAt;
    }
    return Number.POSITIVE_INFINITY;
  }

  /** Threshold sampling: a file's chance goes with its size, so that a few videos among many pages are not missed. */
  private draw(file: SampledFile): void {
    const { threshold } = this;
    if (file.bytes >= threshold) this.sample.push(file);
    else if (Math.random() * threshold < file.bytes)
      this.sample.push({ ...file, files: (file.files * threshold) / file.bytes, bytes: threshold });
  }
}
