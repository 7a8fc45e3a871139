// Decides whether a flush has outdated a tagged page, mostly without reading the disk.

import { Memo } from '../../base/memo.ts';
import { detach } from '../../base/strings.ts';
import { TICK_MS } from '../cache-clock.ts';
import { modifiedAt } from '../layout/disk.ts';
import type { DatedVersion } from '../store/freshness.ts';
import { firstTouchSince } from './history.ts';
import type { Statfiles } from './statfiles.ts';
import {
  coversAny,
  LATEST,
  markBelow,
  SINCE,
  startTagRecord,
  type TagMark,
  tagFolder,
  tagStatfile,
  unpackTags,
} from './tags.ts';

/** How many of the latest flushed tags are kept. A page that has missed more is compared with its tags' statfiles. */
const RECENT_MARKS = 256;

/** What a page's tags were last found to say. */
export interface TagCheck {
  /** How many tags had been flushed by then. */
  markCount: number;
  flushedAt: number | undefined;
}

/** Every mark that would outdate a page with these tags. */
function marksFor(tags: readonly string[]): TagMark[] {
  const above = new Set(['/']);
  for (const { tag } of tags.map(markBelow))
    for (let end = tag.length; end > 0 && !above.has(tag.slice(0, end)); end = tag.lastIndexOf('/', end - 1))
      above.add(tag.slice(0, end));
  return [...tags.map((tag) => ({ tag, below: false })), ...[...above].map((tag) => ({ tag, below: true }))];
}

const markKey = ({ tag, below }: TagMark): string => (below ? `+${tag}` : tag);

/** A worker's view of the tags that have been flushed in one docroot. */
export class TagRecord {
  private markCount = 0;
  private recent: (TagMark & { readonly time: number })[] = [];
  /** The times of tags' statfiles; 0 for one that does not exist. Only a flush changes them. */
  private readonly times = new Memo<number>(20_000);
  private readonly sincePath: string;
  private readonly latestPath: string;

  constructor(
    private readonly docroot: string,
    private readonly statfiles: Statfiles,
  ) {
    this.sincePath = `${tagFolder(docroot)}/${SINCE}`;
    this.latestPath = `${tagFolder(docroot)}/${LATEST}`;
  }

  flushed(marks: readonly TagMark[], time: number): void {
    this.markCount += marks.length;
    this.recent = [...this.recent, ...marks.map((mark) => ({ ...mark, time }))].slice(-RECENT_MARKS);
    for (const mark of marks) this.times.set(markKey(mark), time);
    this.statfiles.readAgain(this.latestPath);
  }

  /** Starts the record if there is none, before a tagged page is stored. */
  ensureStarted(fetchedAt: number, mode: number, now: number): void {
    if (this.statfiles.timeOf(this.statfiles.at(this.sincePath), now) !== undefined) return;
    try {
      startTagRecord(this.docroot, fetchedAt - TICK_MS, mode);
    } catch {
      // Without a record every tagged page is stale, and storing this one is about to fail too.
    }
    this.statfiles.readAgain(this.sincePath);
  }

  /** When a flush first outdated the page by a tag. 0 if that cannot be known; undefined if none has. */
  flushedAt(page: DatedVersion, needsFirst: boolean, now: number): number | undefined {
    const since = this.statfiles.timeOf(this.statfiles.at(this.sincePath), now);
    if (since === undefined || since >= page.fetchedAt) return 0;
    const check = page.tagCheck ?? { markCount: Number.NEGATIVE_INFINITY, flushedAt: undefined };
    const missed = this.markCount - check.markCount;
    if (missed > 0 && check.flushedAt === undefined) {
      check.flushedAt =
        missed > this.recent.length
          ? this.searchStatfiles(page, needsFirst, now)
          : this.recent.slice(-missed).find((mark) => mark.time >= page.fetchedAt && coversAny(mark, page.tags))?.time;
    }
    check.markCount = this.markCount;
    page.tagCheck = check;
    return check.flushedAt;
  }

  private searchStatfiles({ tags, fetchedAt }: DatedVersion, needsFirst: boolean, now: number): number | undefined {
    if ((this.statfiles.timeOf(this.statfiles.at(this.latestPath), now) ?? 0) < fetchedAt) return undefined;
    let first: number | undefined;
    for (const mark of marksFor(unpackTags(tags))) {
      const key = markKey(mark);
      const time = this.times.get(key) ?? this.times.set(detach(key), modifiedAt(tagStatfile(this.docroot, mark)) ?? 0);
      if (time < fetchedAt) continue;
      const since = needsFirst ? firstTouchSince(tagStatfile(this.docroot, mark), fetchedAt, time) : time;
      first = Math.min(first ?? since, since);
    }
    return first;
  }
}
