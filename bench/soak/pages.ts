// The soak's site: its pages, their versions, and the render that serves them.
import type { RequestListener } from 'node:http';

export const PAGE_COUNT = 50_000;
export const SECTIONS = 4;
/** One in so many requests to the render hangs. */
const HANGS_EVERY = 5000;
const UNCACHEABLE_HANG_MS = 3000;

const isUncacheable = (page: number): boolean => page % 10 === 9;
export const sectionHandle = (section: number): string => `/content/site/section-${section}`;

export function handleOf(page: number): string {
  return isUncacheable(page) ? `/content/site/live/${page}` : `${sectionHandle(page % SECTIONS)}/${page % 97}/${page}`;
}

export function bodyOf(page: number, version: number): string {
  return `${version} `.padEnd(page % 5000 === 50 ? 3_000_000 : 1000 + (page % 15) * 1000, `${page}:${version} `);
}

export class Pages {
  /** The version that the render has of each page. */
  readonly published = new Array<number>(PAGE_COUNT).fill(1);
  /** The oldest version that a visitor may still get. */
  readonly flushed = new Array<number>(PAGE_COUNT).fill(1);
  hangs = 0;
  private requests = 0;

  readonly render: RequestListener = (request, response) => {
    const page = Number(/(\d+)\.html/.exec(request.url ?? '')?.[1] ?? 0);
    const body = bodyOf(page, this.published[page] ?? 0);
    const headers = { 'Content-Type': 'text/html', ...(page % 50 !== 0 && { 'Surrogate-Key': handleOf(page) }) };
    const hangs = ++this.requests % HANGS_EVERY === 0;
    this.hangs += Number(hangs);
    request.resume();
    // A fill that hangs is never answered, so dispatchd has to ask again.
    if (hangs && !isUncacheable(page)) return;
    setTimeout(() => response.writeHead(200, headers).end(body), hangs ? UNCACHEABLE_HANG_MS : page % 5);
  };

  /** Gives the pages a new version, and holds visitors to it once `flush` has resolved. */
  async publish(pages: readonly number[], flush: () => Promise<unknown>): Promise<void> {
    const versions = pages.map((page) => [page, (this.published[page] ?? 0) + 1] as const);
    for (const [page, version] of versions) this.published[page] = version;
    await flush();
    for (const [page, version] of versions) this.flushed[page] = Math.max(version, this.flushed[page] ?? 0);
  }
}
