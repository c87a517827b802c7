#!/usr/bin/env bash
# Writes the synthetic utterances in this folder. Needs espeak-ng and sox.
set -euo pipefail
cd "$(dirname "$0")"
say() {
    espeak-ng -v "$2" -s 150 --stdout "$3" |
        sox -D -t wav - -r 16000 -b 16 "$1.flac" gain -6 rate \
            silence 1 1s 0.2% reverse silence 1 1s 0.2% reverse gain -n -3
}
say sentence en-us "we are away in a morning or an evening"
say question en-gb+f3 "will you read me all the news in the morning"
say six en-us six
say stop en-us stop
say hello en-us+f2 hello
say seven en-gb+m3 seven
say thanks en-us "thank you very much for your help"
