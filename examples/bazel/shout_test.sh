#!/bin/sh
grep -q HELLO shout.txt
