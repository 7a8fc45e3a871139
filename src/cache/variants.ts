import { readdirSync, readFileSync } from 'node:fs';
import { extname, join } from 'node:path';
import { isRecord, isStringList, parseJson } from '../base/json.ts';
import { type HeaderList, listMembers } from '../http/headers.ts';
import { removeCached, replaceFile } from './commit.ts';
import { modifiedAt } from './disk.ts';
import { digestOf } from './sidecar.ts';
import { PRIVATE, type Slot } from './slot.ts';

// The variants of `a.html` are in the folder `a.html.dispatchd`, which any flush of the file matches too.

const VARY_FILE = 'vary';

const folderOf = ({ plainFile }: Slot): string => plainFile + PRIVATE;

/** The slot for one combination of parameters and header values. */
export function variantOf(slot: Slot, key: string): Slot {
  const combined = `${slot.variantKey}\n${key}`;
  const extension = extname(slot.plainFile);
  const name = digestOf(Buffer.from(combined)) + (extension.length < 16 ? extension : '');
  return { ...slot, variantKey: combined, file: join(folderOf(slot), name) };
}

/** The names are part of it, so that a file is never taken for the answer to another question. */
export function headerKey(names: readonly string[], headers: HeaderList): string {
  return JSON.stringify(names.map((name) => [name, headers.get(name) ?? null]));
}

/** The request headers that this file's render has been seen to vary on. */
export function knownVary(slot: Slot): string[] {
  try {
    const data = parseJson(readFileSync(join(folderOf(slot), VARY_FILE), 'utf8'));
    const names = isRecord(data) && data.version === 1 && isStringList(data.headers) ? data.headers : slot.config.vary;
    return slot.config.vary.filter((name) => names.includes(name));
  } catch {
    return [];
  }
}

/**
 * What a response varies on. A name stays until the file is flushed: many renders say `Vary: Origin` only to requests
 * with an `Origin`, and their answer to the others must not displace those variants.
 */
export function varyOf(slot: Slot, response: HeaderList): string[] {
  if (slot.config.vary.length === 0) return [];
  const names = [...listMembers(response.get('vary')), ...knownVary(slot)];
  return slot.config.vary.filter((name) => names.includes(name) || names.includes('*'));
}

/** After a variant has been stored: records what varies, and keeps to `/maxVariants`, least recently used out first. */
export function tendVariants(slot: Slot, vary: readonly string[]): void {
  const folder = folderOf(slot);
  if (vary.length > knownVary(slot).length)
    replaceFile(slot, join(folder, VARY_FILE), `${JSON.stringify({ version: 1, headers: vary })}\n`);
  const files = readdirSync(folder)
    .filter((name) => name.endsWith('.h'))
    .map((name) => join(folder, name.slice(0, -2)));
  const excess = files.length - slot.config.maxVariants;
  if (excess <= 0) return;
  const others = files
    .filter((file) => file !== slot.file)
    .map((file) => ({ file, usedAt: modifiedAt(`${file}.h`) ?? 0 }));
  for (const { file } of others.sort((a, b) => a.usedAt - b.usedAt).slice(0, excess)) removeCached(file);
}
