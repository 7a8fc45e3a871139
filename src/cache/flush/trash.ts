// Deletes large folders in the background.

import { randomUUID } from 'node:crypto';
import { mkdirSync, renameSync, rmdirSync } from 'node:fs';
import { opendir, rm } from 'node:fs/promises';
import { describeError } from '../../base/errors.ts';
import type { Notify } from '../../base/notify.ts';
import { TimeSlice } from '../../base/time-slice.ts';
import { RESERVED_NAME } from '../../config/reserved-name.ts';
import { examine, isAbsence, unlinkIfPresent } from '../layout/disk.ts';
import { bodyOf } from '../layout/slot.ts';
import { removeCached } from '../store/commit.ts';

const trashOf = (docroot: string): string => `${docroot}/${RESERVED_NAME}/trash`;

/**
 * Deletes folders in two steps. One rename takes a tree out of reach, so that a flush is answered at once and neither
 * a visitor nor a crash meets half of it. The trash is then emptied in the background, which a later start resumes.
 */
export class Trash {
  /** The docroots whose trash is being emptied, and whether more has come since that began. */
  private readonly emptying = new Map<string, boolean>();
  private isStopped = false;

  constructor(private readonly notify: Notify) {}

  async take(docroot: string, folder: string): Promise<void> {
    try {
      mkdirSync(trashOf(docroot), { recursive: true });
      this.moveIn(docroot, folder);
    } catch {
      // A full disk or a mount point: it is deleted where it is, before the flush is answered.
      await removeInPlace(folder);
    }
  }

  empty(docroot: string): void {
    const isRunning = this.emptying.has(docroot);
    this.emptying.set(docroot, true);
    if (!isRunning) void this.work(docroot);
  }

  stop(): void {
    this.isStopped = true;
  }

  private async work(docroot: string): Promise<void> {
    while (this.emptying.get(docroot) && !this.isStopped) {
      this.emptying.set(docroot, false);
      await this.goThrough(docroot);
    }
    this.emptying.delete(docroot);
  }

  /** Never rejects, so that a folder which came during a failed pass still gets the next one. */
  private async goThrough(docroot: string): Promise<void> {
    const trash = trashOf(docroot);
    const warn = (error: unknown): void => {
      if (!isAbsence(error)) this.notify('warn', `cannot empty ${trash}: ${describeError(error)}`, 'trash');
    };
    try {
      for await (const { name } of await opendir(trash)) {
        if (this.isStopped) return;
        await this.removeOneLevel(docroot, `${trash}/${name}`, warn).catch(warn);
      }
    } catch (error) {
      warn(error);
    }
  }

  /**
   * Subfolders are moved to the trash rather than entered, so that a deep tree needs neither many descriptors nor long
   * paths. What cannot be removed is passed over.
   */
  private async removeOneLevel(docroot: string, folder: string, warn: (error: unknown) => void): Promise<void> {
    if (!examine(folder)?.isDirectory()) return rm(folder, { force: true });
    for await (const { path, isFolder } of childrenOf(folder)) {
      if (this.isStopped) return;
      try {
        if (isFolder) this.moveIn(docroot, path);
        else unlinkIfPresent(path);
      } catch (error) {
        warn(error);
      }
    }
    rmdirSync(folder);
  }

  private moveIn(docroot: string, folder: string): void {
    renameSync(folder, `${trashOf(docroot)}/${randomUUID()}`);
    this.empty(docroot);
  }
}

/** Holds only a few names in memory, and lets other work run in between. */
async function* childrenOf(folder: string): AsyncGenerator<{ path: string; isFolder: boolean }> {
  const slice = new TimeSlice();
  for await (const entry of await opendir(folder, { bufferSize: 256 })) {
    await slice.pause();
    yield { path: `${folder}/${entry.name}`, isFolder: entry.isDirectory() };
  }
}

async function removeInPlace(folder: string): Promise<void> {
  if (!examine(folder)?.isDirectory()) return rm(folder, { force: true });
  for await (const { path, isFolder } of childrenOf(folder)) {
    if (isFolder) await removeInPlace(path);
    // The folder can still be reached, so a sidecar must not go before its body.
    else removeCached(bodyOf(path));
  }
  rmdirSync(folder);
}
