// Carries out flush plans on disk: it touches statfiles and deletes files.

import { mkdirSync, truncateSync } from 'node:fs';
import { dirname } from 'node:path';
import type { Clock } from '../../base/clock.ts';
import { describeError } from '../../base/errors.ts';
import { TimeSlice } from '../../base/time-slice.ts';
import { RESERVED_NAME } from '../../config/reserved-name.ts';
import type { CacheClock } from '../cache-clock.ts';
import { ClockMarks } from '../clock-mark.ts';
import { examine, folderMode, LONG_AGO_MS, touch } from '../layout/disk.ts';
import { pathsFor } from '../layout/placement.ts';
import { bodyOf } from '../layout/slot.ts';
import type { FlushResult } from '../messages.ts';
import { removeCached } from '../store/commit.ts';
import { type Deletion, findDeletions, findStatfiles } from './deletions.ts';
import { touchStatfile } from './history.ts';
import { Listings } from './listings.ts';
import { docrootOf, type FlushPlan } from './plan.ts';
import { flushTags } from './tags.ts';
import type { Trash } from './trash.ts';
import { namedTrees } from './trees.ts';

/**
 * Marks a listed file on disk, so that its old copy is not taken for fresh even if we die before the new one lands.
 * `marked` collects the paths at which it was found.
 */
function markExpired({ docroot, mode }: FlushPlan, file: string, marked?: Set<string>): void {
  for (const path of pathsFor(docroot, file, ['body']).filter((each) => examine(each)?.isFile())) {
    touch(`${path}.ttl`, LONG_AGO_MS, mode);
    marked?.add(path);
  }
}

/**
 * A cron job that removes all empty files but `.stat` would remove our own statfiles, and so lift a ban. The padded
 * file is sparse, so this works on a full disk.
 */
function padIfEmpty(statfile: string, time: number, mode: number): void {
  if (examine(statfile)?.size !== 0) return;
  truncateSync(statfile, 1);
  touch(statfile, time, mode);
}

/** In the primary: carries flushes out on disk. */
export class FlushApplier {
  readonly listings: Listings;
  private readonly clockMarks: ClockMarks;
  private readonly slice = new TimeSlice();

  constructor(
    cacheClock: CacheClock,
    clock: Clock,
    private readonly trash: Trash,
  ) {
    this.clockMarks = new ClockMarks(cacheClock);
    this.listings = new Listings(clock, (path, docroot) =>
      this.remove(docroot, { path: bodyOf(path), kind: examine(path)?.isDirectory() ? 'folder' : 'file' }),
    );
  }

  /** Does all of each plan that can be done. Statfiles that several plans name are touched once. Never rejects. */
  async apply(plans: readonly FlushPlan[], time: number): Promise<FlushResult[]> {
    const touched = new Set<string>();
    const results: FlushResult[] = [];
    for (const plan of plans) results.push(await this.applyOne(plan, time, touched));
    return results;
  }

  private async applyOne(plan: FlushPlan, time: number, touched: Set<string>): Promise<FlushResult> {
    const { docroot, mode, keepsHistory } = plan;
    let problem: string | undefined;
    let deleted = 0;
    let deletedFolders: number | undefined;
    const note = (error: unknown): void => {
      problem ??= describeError(error);
    };
    const attempt = async (step: () => unknown): Promise<void> => {
      await this.slice.pause();
      try {
        await step();
      } catch (error) {
        note(error);
      }
    };
    try {
      this.clockMarks.cover(docroot, mode);
    } catch {
      // A flush must work on a full disk, and a statfile keeps its own time anyway.
    }
    await attempt(async () => {
      for (const path of findStatfiles({ ...plan, statfiles: plan.statfiles.filter((each) => !touched.has(each)) })) {
        await attempt(() => {
          mkdirSync(dirname(path), { recursive: true, mode: folderMode(mode) });
          touchStatfile(path, time, mode, keepsHistory);
          touched.add(path);
          if (path.includes(`/${RESERVED_NAME}/`)) padIfEmpty(path, time, mode);
        });
      }
    });
    for (const tags of plan.tags) await attempt(() => flushTags(tags, time, mode, keepsHistory));
    const spared = new Set<string>();
    for (const file of plan.spared) await attempt(() => markExpired(plan, file, spared));
    for (const file of plan.expired) await attempt(() => markExpired(plan, file));
    await attempt(async () => {
      for await (const deletion of findDeletions(plan, spared, this.listings)) {
        await attempt(async () => {
          await this.remove(docrootOf(plan, deletion.path), deletion);
          if (deletion.kind !== 'sidecars') deleted++;
          if (deletion.kind === 'folder') deletedFolders = (deletedFolders ?? 0) + 1;
        });
      }
    });
    if (problem !== undefined) return { deleted, problem };
    const outdatedTrees =
      plan.outdatedTrees.length > 0 ? namedTrees(plan.outdatedTrees).map(({ path }) => path || '/') : undefined;
    return { deleted, deletedFolders, tagged: plan.tags.some(({ inUse }) => inUse), outdatedTrees };
  }

  private async remove(docroot: string, { path, kind }: Deletion): Promise<void> {
    if (kind === 'folder') await this.trash.take(docroot, path);
    else removeCached(path);
    this.listings.changed(dirname(path));
  }
}
