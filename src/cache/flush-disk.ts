import { lstatSync, mkdirSync, readdirSync, renameSync } from 'node:fs';
import { readdir } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import fs from 'fs-extra';
import { describeError } from '../base/errors.ts';
import { LONG_AGO_MS } from './commit.ts';
import { folderMode, isAbsence, isPlainFolder, temporaryPath, touch, unlinkIfPresent } from './disk.ts';
import { type FlushPlan, holdsSpared } from './flush-plan.ts';
import { touchStatfile } from './history.ts';
import { isSidecar, isWithin, PRIVATE, STATFILE } from './slot.ts';
import { flushTags } from './tags.ts';

export interface Doomed {
  readonly path: string;
  readonly isFolder: boolean;
}

/** Another flush may just have taken the folder away. */
function emptyIfAbsent(error: unknown): string[] {
  if (isAbsence(error)) return [];
  throw error;
}

function examine(plan: FlushPlan, path: string): Doomed[] {
  let isFolder: boolean;
  try {
    isFolder = lstatSync(path).isDirectory();
  } catch (error) {
    if (isAbsence(error)) return [];
    throw error;
  }
  if (!isFolder) return plan.spared.includes(path.replace(/\.(?:h|ttl)$/, '')) ? [] : [{ path, isFolder }];
  return holdsSpared(plan, path) ? examineInside(plan, path) : [{ path, isFolder }];
}

function examineInside(plan: FlushPlan, folder: string): Doomed[] {
  const names = readdirSync(folder).filter(
    (name) => name !== PRIVATE && name !== STATFILE && name !== STATFILE + PRIVATE,
  );
  return names.flatMap((name) => examine(plan, join(folder, name)));
}

/** The files and folders that a plan deletes, as the disk stands now. It changes nothing, and follows no link. */
export async function findDoomed(plan: FlushPlan): Promise<Doomed[]> {
  const { docroot } = plan;
  const found: Doomed[] = [];
  for (const stem of plan.stems) {
    const folder = dirname(stem);
    if (!isPlainFolder(docroot, folder)) continue;
    const prefix = `${basename(stem)}.`;
    const beside = (await readdir(folder).catch(emptyIfAbsent)).filter((name) => name.startsWith(prefix));
    found.push(...examine(plan, stem).filter(({ path, isFolder }) => path === stem && !isFolder));
    for (const name of beside) found.push(...examine(plan, join(folder, name)));
  }
  for (const tree of plan.trees) {
    if (!isPlainFolder(docroot, tree === docroot ? tree : dirname(tree))) continue;
    for (const doomed of tree === docroot ? examineInside(plan, tree) : examine(plan, tree)) found.push(doomed);
  }
  const distinct = [...new Map(found.map((doomed) => [doomed.path, doomed])).values()];
  // Bodies go before their sidecars, without which they would be served.
  return distinct.sort((a, b) => Number(isSidecar(a.path)) - Number(isSidecar(b.path)));
}

/** The statfiles of a plan whose folders exist. One that `/statfile` puts outside the docroot always counts. */
export function findStatfiles({ docroot, statfiles }: FlushPlan): string[] {
  return statfiles.filter((path) => {
    const folder = dirname(path);
    return (
      folder === docroot || !isWithin(docroot, folder) || basename(path) !== STATFILE || isPlainFolder(docroot, folder)
    );
  });
}

async function remove(plan: FlushPlan, { path, isFolder }: Doomed): Promise<void> {
  if (!isFolder) {
    unlinkIfPresent(path);
    return;
  }
  let trash = path;
  try {
    // One rename takes the whole tree out of reach, so that neither a visitor nor a crash meets half of it.
    const temporary = temporaryPath(plan.docroot, plan.mode);
    renameSync(path, temporary);
    trash = temporary;
  } catch {
    // A full disk or a mount point: delete it where it is.
  }
  await fs.remove(trash);
}

/** Does all of a plan that can be done, and then throws if any of it could not. Returns how much it deleted. */
export async function applyFlush(plan: FlushPlan, time: number): Promise<number> {
  const problems: string[] = [];
  const note = (error: unknown): unknown => problems.push(describeError(error));
  const attempt = (step: () => unknown): void => {
    try {
      step();
    } catch (error) {
      note(error);
    }
  };
  // All in one go, so that a flush with an earlier time cannot set a statfile back.
  for (const path of findStatfiles(plan)) {
    attempt(() => {
      mkdirSync(dirname(path), { recursive: true, mode: folderMode(plan.mode) });
      touchStatfile(path, time, plan.mode, plan.keepsHistory);
    });
  }
  for (const tags of plan.tags) attempt(() => flushTags(tags, time, plan.mode, plan.keepsHistory));
  for (const file of plan.spared) {
    // Marked on disk, so that the old copy is not taken for fresh if we die before the new one lands.
    attempt(
      () =>
        isPlainFolder(plan.docroot, dirname(file)) &&
        fs.existsSync(file) &&
        touch(`${file}.ttl`, LONG_AGO_MS, plan.mode),
    );
  }
  const doomed = await findDoomed(plan);
  for (const each of doomed) {
    // A sidecar must outlive a body that could not be deleted.
    if (problems.length > 0 && isSidecar(each.path) && fs.existsSync(each.path.replace(/\.\w+$/, ''))) continue;
    await remove(plan, each).catch(note);
  }
  if (problems.length > 0) throw new Error(problems[0]);
  return doomed.filter(({ path }) => !isSidecar(path)).length;
}
