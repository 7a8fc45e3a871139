// How large a docroot is, and how long ago its files were used, as far as a sample of them shows.

import type { WalkedItem } from './walk.ts';

/** The sample is thinned to about this size whenever it reaches twice as much. A smaller cache is in it whole. */
const SAMPLE_SIZE = 4096;

export interface Usage {
  readonly files: number;
  readonly bytes: number;
}

interface SampledFile {
  readonly path: string;
  readonly usedAt: number;
  /** Its own, and those of the files that it stands for. */
  readonly bytes: number;
}

export class Measurement implements Usage {
  files = 0;
  /** Of files, folders and all else. */
  bytes = 0;
  /** Set if folders were missed for want of file descriptors, so that another try may find more. */
  isPartial = false;
  /** Set if something was counted that is to be removed before any page. */
  hasDisposable = false;
  private readonly sample: SampledFile[] = [];
  /** Every file of at least this size is in the sample. */
  private threshold = 0;

  add(found: WalkedItem): void {
    this.bytes += found.bytes;
    if (found.kind !== 'file') return;
    this.files++;
    this.draw(found);
    if (this.sample.length < 2 * SAMPLE_SIZE) return;
    this.threshold = Math.max(1, this.sampledBytes / SAMPLE_SIZE);
    for (const file of this.sample.splice(0)) this.draw(file);
  }

  /** The paths of at most so many files, spread evenly over the bytes of all. */
  spread(count: number): string[] {
    const step = this.sampledBytes / count;
    let passed = 0;
    return this.sample.flatMap(({ path, bytes }) => {
      const before = Math.floor(passed / step);
      passed += bytes;
      return Math.floor(passed / step) > before ? [path] : [];
    });
  }

  /** Estimates a time such that the files last used before it hold this share of the bytes. Infinite for a share over 1. */
  cutOffFor(share: number): number {
    let left = share * this.sampledBytes;
    for (const { usedAt, bytes } of this.sample.sort((a, b) => a.usedAt - b.usedAt)) {
      left -= bytes;
      if (left <= 0) return usedAt;
    }
    return Number.POSITIVE_INFINITY;
  }

  private get sampledBytes(): number {
    return this.sample.reduce((sum, { bytes }) => sum + bytes, 0);
  }

  /** Threshold sampling: a file's chance goes with its size, so that a few videos among many pages are not missed. */
  private draw(file: SampledFile): void {
    if (file.bytes >= this.threshold) this.sample.push(file);
    else if (Math.random() * this.threshold < file.bytes) this.sample.push({ ...file, bytes: this.threshold });
  }
}
