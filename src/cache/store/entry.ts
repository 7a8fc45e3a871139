import type { Stats } from 'node:fs';
import { extname } from 'node:path';
import { lookup as typeOfExtension } from 'mime-types';
import { dateFieldMaker, secondOf } from '../../http/date.ts';
import { Field, fieldMaker, preparedField, setField } from '../../http/field.ts';
import { HeaderList } from '../../http/headers.ts';
import type { Body, Coding, DerivedKey, Encoder, Version } from '../../http/message.ts';
import type { TagCheck } from '../flush/tag-record.ts';
import { packTags } from '../flush/tags.ts';
import { examine } from '../layout/disk.ts';
import type { SidecarContent } from '../layout/sidecar.ts';
import type { Slot } from '../layout/slot.ts';
import type { CompressedFile } from './compressed-file.ts';
import type { CompressedForms } from './compressed-forms.ts';
import { LARGEST_HASHED_BODY, openIfSame } from './entry-file.ts';
import type { DatedVersion, GoverningStatfiles } from './freshness.ts';
import type { MemoryTier } from './memory-tier.ts';

const lastModifiedField = dateFieldMaker('Last-Modified');
const etagField = (digest: string): Field => new Field('ETag', `"${digest}"`, 'etag', `ETag: "${digest}"\r\n`);
const ageField = fieldMaker('Age');
const ACCEPTS_RANGES = preparedField('Accept-Ranges', 'bytes');

export function withContentType(headers: HeaderList, { plainKey }: Slot): HeaderList {
  if (headers.has('content-type')) return headers;
  return headers.add('Content-Type', typeOfExtension(extname(plainKey)) || 'application/octet-stream');
}

/** Adds the validators that an answer from the cache carries, unless the render's own were stored. */
function fieldsWithValidators(stored: HeaderList, digest: string, modifiedAt: number | undefined): Field[] {
  const fields = stored.fields.slice();
  if (modifiedAt !== undefined && !stored.has('last-modified')) fields.push(lastModifiedField(modifiedAt));
  if (!stored.has('etag')) fields.push(etagField(digest));
  setField(fields, ACCEPTS_RANGES);
  return fields;
}

export function withValidators(stored: HeaderList, digest: string, modifiedAt: number | undefined): HeaderList {
  return HeaderList.of(fieldsWithValidators(stored, digest, modifiedAt));
}

/**
 * What a worker knows of one version of one cached file. There is one for each file in the index, so it is kept
 * small; the body stays on disk unless the memory tier takes it.
 */
export class Entry implements Version, DatedVersion {
  readonly size: number;
  readonly fetchedAt: number;
  private readonly inode: number;
  private readonly changedAt: number;
  readonly digest: string;
  private readonly lastModified: number | undefined;
  readonly tags: string;
  readonly outdatedAt: number | undefined;
  readonly firstOutdatedAt: number | undefined;
  expiresAt: number | undefined;
  governing: GoverningStatfiles | undefined = undefined;
  tagCheck: TagCheck | undefined = undefined;
  treeCount = -1;
  /** When it was last compared with the disk, and how many flushes the worker had seen when it was last used. */
  checkedAt = 0;
  flushCount = 0;
  markedUsedAt = 0;
  /** For the index and the memory tier: how often it was asked for, as of which period. */
  frequency = 0;
  period = 0;
  indexedBytes = 0;
  /** Its bytes, while the memory tier holds them. */
  residentBody: Buffer | undefined = undefined;
  /** What the memory tier holds that was made from them, such as compressed forms. */
  derivedValues: Map<DerivedKey<unknown>, unknown> | undefined = undefined;
  /** How much of the memory tier those two take. */
  residentBytes = 0;
  compressedFiles: readonly CompressedFile[] | undefined = undefined;

  constructor(
    private readonly store: { readonly tier: MemoryTier; readonly compressed: CompressedForms },
    readonly docroot: string,
    readonly key: string,
    /** Set only if the file is under a reserved name. */
    private readonly reservedPath: string | undefined,
    stats: Stats,
    /** Shared with other entries that have the same. */
    private readonly stored: HeaderList,
    sidecar: SidecarContent,
  ) {
    this.size = stats.size;
    this.fetchedAt = stats.mtimeMs;
    this.inode = stats.ino;
    this.changedAt = stats.ctimeMs;
    this.digest = sidecar.digest;
    this.lastModified = sidecar.lastModified;
    this.tags = packTags(sidecar.tags);
    this.outdatedAt = sidecar.outdatedAt;
    this.firstOutdatedAt = sidecar.firstOutdatedAt;
    this.expiresAt = sidecar.expiresAt;
  }

  get path(): string {
    return this.reservedPath ?? this.docroot + this.key;
  }

  /** Differs for different bytes. A large body is not checked against its digest, so its file's identity is added. */
  get bodyId(): string {
    return this.size > LARGEST_HASHED_BODY ? `${this.digest}-${this.inode}-${this.changedAt}` : this.digest;
  }

  get isResident(): boolean {
    return this.residentBytes > 0;
  }

  /** Undefined if the file has been replaced or removed since. */
  openDescriptor(): number | undefined {
    return openIfSame(this.path, this);
  }

  isOnDisk(): boolean {
    try {
      return this.isSameFile(examine(this.path));
    } catch {
      return false;
    }
  }

  isSameFile(stats: Stats | undefined): boolean {
    return (
      stats?.ino === this.inode &&
      stats.ctimeMs === this.changedAt &&
      stats.mtimeMs === this.fetchedAt &&
      stats.size === this.size
    );
  }

  /**
   * A `Last-Modified` must not be in the future. While the file's date is, an earlier one is sent. An older version may
   * have had that date too, so it is not used for conditional requests.
   */
  hasAmbiguousDate(wallTime: number): boolean {
    return secondOf(this.lastModified ?? this.fetchedAt) > secondOf(wallTime) && !this.stored.has('last-modified');
  }

  /** `now` is the cache's time, which is ahead of `wallTime` while the clock is set back. */
  headers(now: number, wallTime: number, sendsAge: boolean): HeaderList {
    const { stored, fetchedAt } = this;
    const modifiedAt = this.hasAmbiguousDate(wallTime)
      ? Math.min(fetchedAt, wallTime)
      : (this.lastModified ?? fetchedAt);
    const fields = fieldsWithValidators(stored, this.digest, modifiedAt);
    if (sendsAge) {
      const age = (Number(stored.get('age') ?? 0) || 0) + Math.max(0, Math.floor((now - fetchedAt) / 1000));
      setField(fields, ageField(`${age}`));
    }
    return HeaderList.of(fields);
  }

  derived<Value>(key: DerivedKey<Value>): Value | undefined {
    // Only `keep` fills the table, each key with a value of its own type.
    return this.derivedValues?.get(key) as Value | undefined;
  }

  keep<Value>(key: DerivedKey<Value>, value: Value | undefined, bytes: number): void {
    this.store.tier.keepDerived(this, key, value, bytes);
  }

  findCompressed(coding: Coding, mayDefer: boolean): Body | Promise<Body> | undefined {
    return this.store.compressed.find(this, coding, mayDefer);
  }

  keepCompressed(coding: Coding, compressing: Promise<Buffer>): Promise<Body> {
    return this.store.compressed.keep(this, coding, compressing);
  }

  compressToDisk(coding: Coding, encode: Encoder): Promise<Body | undefined> {
    return this.store.compressed.compressToDisk(this, coding, encode);
  }
}
