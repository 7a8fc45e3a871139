import { execFileSync } from 'node:child_process';
import { chromium } from 'playwright-core';
import { expect, onTestFinished, test } from 'vitest';
import { systemClock } from '../../src/base/clock.ts';
import { scene } from '../support/scene.ts';

const MARKUP = '<img/src=x/onerror=document.title=1>';

test('the status page shows what happens, and markup as text', async () => {
  const farm = '/filter { /open { /type "allow" /url "*" } /shut { /type "deny" /url "/secret*" } }';
  const it = await scene({ farm, clock: systemClock, settings: { admin: { host: '127.0.0.1', port: 0 } } });
  await it.infos('/a.html', '/a.html', '/a.html', `/${MARKUP}`, '/secret');
  await it.flush(`/${MARKUP}`);

  const executablePath = execFileSync('which', ['chromium']).toString().trim();
  const browser = await chromium.launch({
    executablePath,
    args: ['--disable-background-networking', '--disable-quic'],
  });
  onTestFinished(() => browser.close());
  const page = await browser.newPage({ viewport: { width: 360, height: 800 } });
  const origin = `http://127.0.0.1:${it.server.adminListening.port}`;
  const trouble = [];
  page.on('request', (request) => request.url().startsWith(origin) || trouble.push(request.url()));
  page.on('pageerror', (error) => trouble.push(error));
  page.on('console', (message) => message.type() === 'error' && trouble.push(message.text()));
  await page.goto(origin);

  const textOf = (selector: string) => expect.poll(() => page.textContent(selector), { timeout: 60_000 });
  await textOf('#flushes').toContain(MARKUP);
  await textOf('#ratio').toBe('50.0%');
  await textOf('#misses').toContain(`/${MARKUP}was not in the cache`);
  await textOf('#blocks').toContain('/shutdispatcher.any:');
  await textOf('#renders').toContain(`site/r0 127.0.0.1:${it.render.port}up`);
  expect(await page.locator('.uplot canvas').count()).toBe(4);
  await page.click('#blocked-urls tr[tabindex]');
  await textOf('#story').toMatch(/GET http:.*\/secret.*deny \/shut wins/);
  await it.server.reload();
  await textOf('#reload').toContain('last reloaded');

  await page.fill('#url', `/secret${MARKUP}`);
  await page.keyboard.press('Enter');
  await textOf('#story').toContain(`GET /secret${MARKUP}`);
  await textOf('#story').toContain('deny /shut wins');
  expect([await page.locator('img').count(), await page.title(), trouble]).toEqual([0, 'dispatchd status', []]);

  expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBeLessThanOrEqual(360);
  const background = () => page.evaluate(() => getComputedStyle(document.body).backgroundColor);
  const light = await background();
  await page.emulateMedia({ colorScheme: 'dark' });
  expect(await background()).not.toBe(light);
});
