// Finds what a plan deletes, as the disk stands. It changes nothing, and follows no link.

import { opendir } from 'node:fs/promises';
import { basename, dirname } from 'node:path';
import { examine, isAbsence, isPlainFolder } from '../store/disk.ts';
import { candidateNames, type NameKind, prefixesOf } from '../store/reserved-names.ts';
import { bodyOf, isSidecar, isStatfileName, isWithin, PRIVATE, STATFILE } from '../store/slot.ts';
import type { Listings } from './listings.ts';
import type { FlushPlan } from './plan.ts';

export interface Deletion {
  readonly path: string;
  /** A folder goes with all that is in it, and a file with its sidecars. `sidecars` are those of a file that is gone. */
  readonly kind: 'folder' | 'file' | 'sidecars';
}

/** The folders on disk that stand for one in the docroot: itself, and those under reserved names. */
function foldersFor(docroot: string, folder: string): string[] {
  let found = [docroot];
  for (const name of folder.slice(docroot.length).split('/').slice(1)) {
    if (found.length === 0) break;
    const candidates = found.flatMap((parent) => candidateNames('dir', name).map((each) => `${parent}/${each}`));
    found = candidates.filter((path) => examine(path)?.isDirectory());
  }
  return found;
}

/** The paths on disk under which a file or folder of the docroot may be stored. */
export function pathsFor(docroot: string, path: string, kinds: readonly NameKind[]): string[] {
  const names = new Set(kinds.flatMap((kind) => candidateNames(kind, basename(path))));
  return foldersFor(docroot, dirname(path)).flatMap((folder) => [...names].map((name) => `${folder}/${name}`));
}

/** `spared` are the paths on disk of the files that stay. */
export async function* findDeletions(
  plan: FlushPlan,
  spared: ReadonlySet<string>,
  listings: Listings,
): AsyncGenerator<Deletion> {
  const { docroot } = plan;
  const holdingSpared = new Set<string>();
  for (const path of spared)
    for (let folder = dirname(path); folder.length > docroot.length; folder = dirname(folder))
      holdingSpared.add(folder);

  async function* inside(folder: string): AsyncGenerator<Deletion> {
    for await (const { name } of await opendir(folder).catch((error) =>
      isAbsence(error) ? [] : Promise.reject(error),
    )) {
      if (name !== PRIVATE && !isStatfileName(name)) yield* at(`${folder}/${name}`, true);
    }
  }

  async function* at(path: string, takesFolder: boolean): AsyncGenerator<Deletion> {
    const stats = examine(path);
    const body = bodyOf(path);
    if (!stats || spared.has(body)) return;
    if (stats.isDirectory()) {
      if (takesFolder && holdingSpared.has(path)) yield* inside(path);
      else if (takesFolder) yield { path, kind: 'folder' };
    } else if (body === path) yield { path, kind: 'file' };
    // A sidecar must never go before its body.
    else if (examine(body)?.isDirectory() ?? true) yield { path: body, kind: 'sidecars' };
  }

  for (const stem of plan.stems) {
    const name = basename(stem);
    for (const folder of foldersFor(docroot, dirname(stem))) {
      if (!isSidecar(name)) yield* at(`${folder}/${name}`, false);
      for (const match of await listings.matching(docroot, folder, prefixesOf(name)))
        yield* at(`${folder}/${match}`, true);
    }
  }
  for (const file of plan.files) for (const path of pathsFor(docroot, file, ['body'])) yield* at(path, false);
  for (const tree of plan.trees) {
    if (tree === docroot) yield* inside(tree);
    else for (const path of pathsFor(docroot, tree, ['dir', 'body'])) yield* at(path, true);
  }
}

/** The statfiles of a plan whose folders exist. One that `/statfile` puts outside the docroot always counts. */
export function findStatfiles({ docroot, statfiles }: FlushPlan): string[] {
  return statfiles.filter(
    (path) => basename(path) !== STATFILE || !isWithin(docroot, dirname(path)) || isPlainFolder(docroot, dirname(path)),
  );
}
