// Checks that a docroot takes temporary files, and removes those that dead processes have left.

import { closeSync, lstatSync, readFileSync, unlinkSync } from 'node:fs';
import { readdir } from 'node:fs/promises';
import { join } from 'node:path';
import { describeError, errorCode } from '../../base/errors.ts';
import { RESERVED_NAME } from '../../config/reserved-name.ts';
import type { Trash } from '../flush/trash.ts';
import { openTemporary, temporaryFolder } from '../layout/disk.ts';

/** A process id may have been given out again, so a live one protects a file only for so long. */
const ABANDONED_AFTER_MS = 60 * 60 * 1000;

/** Creates the docroot if need be. False if it is full; throws one clear line if it cannot be written at all. */
export function prepareDocroot(docroot: string, mode: number): boolean {
  try {
    const probe = openTemporary(docroot, mode);
    closeSync(probe.fd);
    unlinkSync(probe.path);
    return true;
  } catch (error) {
    const code = errorCode(error);
    // A full disk is survived at any other time, so it does not stop a start either.
    if (code === 'ENOSPC' || code === 'EDQUOT') return false;
    const advice =
      code === 'ENOTDIR' || code === 'EEXIST'
        ? 'a part of that path is a file'
        : `give this user all of it, ${RESERVED_NAME} included, as chown -R does, or pass --cache-root`;
    throw new Error(`cannot write to the docroot ${docroot} (${code ?? describeError(error)}); ${advice}`);
  }
}

/** An orphan that has ended keeps its id until init collects it, which may be late or never. */
function isZombie(pid: number): boolean {
  try {
    return /\) Z [^)]*$/.test(readFileSync(`/proc/${pid}/stat`, 'latin1'));
  } catch {
    return false;
  }
}

function isRunning(pid: number): boolean {
  try {
    return pid > 0 && process.kill(pid, 0) && !isZombie(pid);
  } catch (error) {
    return errorCode(error) === 'EPERM';
  }
}

/** Removes the temporary files of processes that died. */
export async function sweepTemporaries(docroot: string, trash: Trash): Promise<void> {
  const folder = temporaryFolder(docroot);
  for (const name of await readdir(folder).catch(() => [])) {
    const path = join(folder, name);
    try {
      const stats = lstatSync(path);
      if (Date.now() - stats.ctimeMs <= ABANDONED_AFTER_MS && isRunning(Number.parseInt(name, 10))) continue;
      // Earlier releases kept deleted trees here.
      if (stats.isDirectory()) await trash.take(docroot, path);
      else unlinkSync(path);
    } catch {
      // The file has just been renamed into place, or else the next sweep removes it.
    }
  }
}
